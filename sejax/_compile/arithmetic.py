"""C for StableHLO's elementwise operations, with the results that XLA gives where C has none."""

import numpy as np

from sejax._compile.code import c_type, literal
from sejax._compile.stablehlo import Operation, Untranslatable

# In each formula `a`, `b` and `c` are the operands, `U` is an unsigned type in which integers wrap
# around, and `u` is `a` with its bits read as unsigned.
_ANY = {"select": "{a} ? {b} : {c}"}
_BOOLEAN = _ANY | {
    **dict.fromkeys(["and", "multiply", "minimum"], "{a} & {b}"),
    **dict.fromkeys(["or", "add", "maximum"], "{a} | {b}"),
    "xor": "{a} ^ {b}",
    "not": "!{a}",
}
_UNSIGNED = _ANY | {
    "add": "({U}){a} + ({U}){b}",
    "subtract": "({U}){a} - ({U}){b}",
    "multiply": "({U}){a} * ({U}){b}",
    "divide": "{b} == 0 ? ~({U})0 : {a} / {b}",
    "remainder": "{b} == 0 ? {a} : {a} % {b}",
    "negate": "0 - ({U}){a}",
    "sign": "{a} > 0",
    "maximum": "{a} > {b} ? {a} : {b}",
    "minimum": "{a} < {b} ? {a} : {b}",
    "clamp": "({b} > {a} ? {b} : {a}) < {c} ? ({b} > {a} ? {b} : {a}) : {c}",
    "and": "{a} & {b}",
    "or": "{a} | {b}",
    "xor": "{a} ^ {b}",
    "not": "~{a}",
    "shift_left": "({U}){b} < {bits} ? ({U}){a} << {b} : 0",
    "shift_right_logical": "({U}){b} < {bits} ? {u} >> {b} : 0",
    "shift_right_arithmetic": "(int{bits}_t){a} >> (({U}){b} < {bits} ? {b} : {bits} - 1)",
    "popcnt": "count_ones({u})",
    "count_leading_zeros": "{a} ? leading_zeros({u}) - (64 - {bits}) : {bits}",
}
_SIGNED = _UNSIGNED | {
    "divide": "{b} == 0 ? -1 : {b} == -1 ? ({T})(0 - ({U}){a}) : {a} / {b}",
    "remainder": "{b} == 0 ? {a} : {b} == -1 ? 0 : {a} % {b}",
    "abs": "{a} < 0 ? 0 - ({U}){a} : ({U}){a}",
    "sign": "({a} > 0) - ({a} < 0)",
}
_LIBRARY = {
    **{name: name for name in ("sqrt", "cbrt", "exp2", "log", "log2", "tan", "tanh")},
    **{"floor": "floor", "ceil": "ceil"},
    **{"exponential": "exp", "exponential_minus_one": "expm1", "log_plus_one": "log1p"},
    **{"sine": "sin", "cosine": "cos", "round_nearest_even": "rint", "round_nearest_afz": "round"},
}
_REAL = _ANY | {
    **{name: function + "{f}({a})" for name, function in _LIBRARY.items()},
    "add": "{a} + {b}",
    "subtract": "{a} - {b}",
    "multiply": "{a} * {b}",
    "divide": "{a} / {b}",
    "negate": "-{a}",
    "abs": "fabs{f}({a})",
    "sign": "{a} > 0 ? 1 : {a} < 0 ? -1 : {a}",
    "maximum": "larger{f}({a}, {b})",
    "minimum": "smaller{f}({a}, {b})",
    "clamp": "smaller{f}(larger{f}({b}, {a}), {c})",
    "is_finite": "fabs{f}({a}) < INFINITY",
    "remainder": "fmod{f}({a}, {b})",
    "power": "pow{f}({a}, {b})",
    "atan2": "atan2{f}({a}, {b})",
    "fma": "fma{f}({a}, {b}, {c})",
    "rsqrt": "1 / sqrt{f}({a})",
}
_FORMULAS = {"b": _BOOLEAN, "u": _UNSIGNED, "i": _SIGNED, "f": _REAL}
_COMPARISONS = {"EQ": "==", "NE": "!=", "LT": "<", "LE": "<=", "GT": ">", "GE": ">="}
_SLOW = {*_LIBRARY, "divide", "remainder", "power", "atan2", "rsqrt"}


def formula(operation: Operation) -> str:
    """Give the C for one element, with `{0}`, `{1}` and `{2}` in place of the operands."""
    name, attributes = operation.name, operation.attributes
    dtype = operation.operands[-1].dtype if operation.operands else np.dtype(bool)
    if name == "compare":
        sign = _COMPARISONS[attributes["comparison_direction"]]
        if attributes.get("compare_type") == "TOTALORDER":
            return _in(f"rank{{f}}({{a}}) {sign} rank{{f}}({{b}})", dtype)
        return f"{{0}} {sign} {{1}}"
    if name == "convert":
        return _conversion(dtype, operation.results[0].dtype)
    if name == "bitcast_convert":
        result = operation.results[0].dtype
        bits = _in("to_bits{f}({a})" if dtype.kind == "f" else "{a}", dtype)
        return _in("from_bits{f}", result) + f"({bits})" if result.kind == "f" else bits
    precision = attributes.get("exponent_bits"), attributes.get("mantissa_bits")
    if name == "reduce_precision" and precision == (8, 23):
        return "(float){0}"
    return named(name, dtype)


def named(name: str, dtype: np.dtype) -> str:
    """Give `formula` for an operation that has no attributes."""
    if name not in _FORMULAS[dtype.kind]:
        raise Untranslatable(f"the operation {name}")
    return _in(_FORMULAS[dtype.kind][name], dtype)


def cost(operation: Operation) -> int:
    """Estimate the time for one element, in simple operations."""
    return 8 if operation.name in _SLOW else 1


def _in(template: str, dtype: np.dtype) -> str:
    bits = 8 * dtype.itemsize
    return template.format(
        **{"a": "{0}", "b": "{1}", "c": "{2}", "u": f"(uint{bits}_t){{0}}"},
        **{"T": c_type(dtype), "U": f"uint{max(bits, 32)}_t", "f": "f" * (bits == 32)},
        bits=bits,
    )


def _conversion(source: np.dtype, target: np.dtype) -> str:
    cast = f"({c_type(target)}){{0}}"
    if source.kind != "f" or target.kind not in "iu":
        return cast
    least, most = np.iinfo(target).min, np.iinfo(target).max
    below = f"{{0}} != {{0}} ? 0 : {literal(least, target)}"
    above = f"{{0}} < {literal(most + 1, source)} ? {cast} : {literal(most, target)}"
    return f"{{0}} > {literal(least, source)} ? ({above}) : ({below})"
