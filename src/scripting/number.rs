//! Numbers as C's `%g` writes them, which is what scripts written for Redis expect.

/// Formats with at most `precision` significant digits, 1 to 17.
pub fn format(number: f64, precision: usize) -> String {
    if !number.is_finite() {
        let sign = if number.is_sign_negative() { "-" } else { "" };
        return format!("{sign}{}", if number.is_nan() { "nan" } else { "inf" });
    }
    if number != 0.0 && number.fract() == 0.0 && number.abs() < 10f64.powi(precision as i32) {
        return itoa::Buffer::new().format(number as i64).into();
    }
    let scientific = format!("{number:.*e}", precision - 1);
    let (digits, exponent) = scientific.split_once('e').unwrap_or_default();
    let exponent: i32 = exponent.parse().unwrap_or_default();
    if (-4..precision as i32).contains(&exponent) {
        without_trailing_zeros(&format!("{number:.*}", (precision as i32 - 1 - exponent) as usize)).into()
    } else {
        format!("{}e{exponent:+03}", without_trailing_zeros(digits))
    }
}

fn without_trailing_zeros(digits: &str) -> &str {
    if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { digits }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn agrees_with_the_c_library(number in prop_oneof![any::<f64>(), -1e6..1e6], whole: bool, precision in 1..=17usize) {
            let number = if whole { number.trunc() } else { number };
            let expected: String =
                mlua::Lua::new().load("return string.format(...)").call((format!("%.{precision}g"), number)).unwrap();
            prop_assert_eq!(super::format(number, precision), expected);
        }
    }
}
