from tests.sweep.support import use_private_caches

use_private_caches()
