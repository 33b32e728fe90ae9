"""The parts that learners share. `sejax.learners` exports the public ones."""
