//! Numbers as Redis reads and writes them.

/// A decimal integer in its one canonical form: no plus sign, spaces or leading zeros.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        b"0" => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    if !matches!(digits.first(), Some(b'1'..=b'9')) || digits.len() > 19 {
        return None;
    }
    let mut magnitude = 0u64;
    for digit in digits {
        magnitude = magnitude * 10 + u64::from(digit.checked_sub(b'0').filter(|&digit| digit < 10)?);
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() }
}

/// In lower-case hexadecimal.
pub fn hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}

/// A float, `inf` included. Refuses NaN, and digits that overflow to infinity or underflow to zero.
pub fn parse_float(text: &[u8]) -> Option<f64> {
    let value: f64 = std::str::from_utf8(text).ok()?.parse().ok()?;
    let mut mantissa = text.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&b'e'));
    let out_of_range = (value.is_infinite() || value == 0.0) && mantissa.any(|byte| matches!(byte, b'1'..=b'9'));
    (!value.is_nan() && !out_of_range).then_some(value)
}

/// Appends the shortest text that reads back as `value`, laid out as Redis 7.2 and later do.
pub fn write_float(out: &mut Vec<u8>, value: f64) {
    if value.is_nan() {
        return out.extend_from_slice(b"nan");
    }
    if value.is_sign_negative() {
        out.push(b'-');
    }
    let value = value.abs();
    if value.is_infinite() {
        return out.extend_from_slice(b"inf");
    }
    if value.fract() == 0.0 && value <= (i64::MAX / 2) as f64 {
        return out.extend_from_slice(itoa::Buffer::new().format(value as u64).as_bytes());
    }
    let mut buffer = zmij::Buffer::new();
    let text = buffer.format_finite(value);
    if (0.001..10_000.0).contains(&value) {
        return out.extend_from_slice(text.as_bytes());
    }
    let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let all = [whole, fraction].concat();
    let digits = all.trim_matches('0').as_bytes();
    let trailing_zeros = all.len() - all.trim_end_matches('0').len();
    // The value is `digits` times ten to the `scale`, and has `point` digits before the decimal point.
    let scale = exponent.parse::<i32>().unwrap_or(0) - fraction.len() as i32 + trailing_zeros as i32;
    let point = scale + digits.len() as i32;
    let zeros = |count: i32| std::iter::repeat_n(b'0', count as usize);
    match scale {
        0..=7 => out.extend(digits.iter().copied().chain(zeros(scale))),
        -6..0 if point <= 0 => out.extend(b"0.".iter().copied().chain(zeros(-point)).chain(digits.iter().copied())),
        -6..0 => out.extend([&digits[..point as usize], b".", &digits[point as usize..]].concat()),
        _ => {
            out.extend([&digits[..1], if digits.len() > 1 { b"." } else { b"" }, &digits[1..]].concat());
            out.extend_from_slice(format!("e{:+}", point - 1).as_bytes());
        }
    }
}

pub fn float_text(value: f64) -> Vec<u8> {
    let mut text = Vec::with_capacity(24);
    write_float(&mut text, value);
    text
}

/// The sum that `INCRBYFLOAT` stores for two texts that [`parse_float`] accepts; `None` if it is not finite.
///
/// Redis adds C `long double`s and prints 17 decimals, so that 0.1 + 0.2 is 0.3. Adding in decimal gives that on
/// every platform; only numbers beyond 10^20 fall back to binary.
pub fn add_decimal(first: &[u8], second: &[u8]) -> Option<Vec<u8>> {
    const ONE: u128 = 10u128.pow(17);
    let Some(sum) = fixed_point(first).zip(fixed_point(second)).map(|(first, second)| first + second) else {
        let sum = parse_float(first)? + parse_float(second)?;
        return sum.is_finite().then(|| sum.to_string().into_bytes());
    };
    let (sign, magnitude) = (if sum < 0 { "-" } else { "" }, sum.unsigned_abs());
    let text = format!("{sign}{}.{:017}", magnitude / ONE, magnitude % ONE);
    Some(text.trim_end_matches('0').trim_end_matches('.').into())
}

/// The number in units of 10^-17, rounded.
fn fixed_point(text: &[u8]) -> Option<i128> {
    let text = std::str::from_utf8(text).ok()?;
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits: i128 = [whole, fraction].concat().parse().ok()?;
    let shift = 17 + i64::from(exponent.parse::<i32>().ok()?) - fraction.len() as i64;
    let units = match 10i128.checked_pow(shift.unsigned_abs().try_into().ok()?) {
        Some(factor) if shift >= 0 => digits.checked_mul(factor)?,
        Some(factor) => digits.checked_add(digits.signum() * factor / 2)? / factor,
        None if shift < 0 => 0,
        None => return None,
    };
    (units.unsigned_abs() < 10u128.pow(37)).then_some(units)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_have_one_form() {
        for value in [0, 7, -7, i64::MAX, i64::MIN] {
            assert_eq!(parse_integer(value.to_string().as_bytes()), Some(value));
        }
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808", "99999999999999999999"] {
            assert_eq!(parse_integer(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn floats_are_laid_out_like_redis() {
        for text in ["1", "-0", "3.25", "0.0001", "1e-7", "1e+30", "12345.5", "1.23451234567e+4", "-inf"] {
            assert_eq!(float_text(parse_float(text.as_bytes()).unwrap()), text.as_bytes());
        }
        for text in ["nan", "1e999", "1e-999", " 1", ""] {
            assert_eq!(parse_float(text.as_bytes()), None, "{text:?}");
        }
        let mut random = fastrand::Rng::with_seed(1);
        for value in (0..5000).map(|_| f64::from_bits(random.u64(..))).filter(|value| !value.is_nan()) {
            assert_eq!(parse_float(&float_text(value)), Some(value));
        }
    }

    #[test]
    fn sums_are_decimal() {
        for (first, second, sum) in [
            ("0.1", "0.2", "0.3"),
            ("5.0e3", "2.0e2", "5200"),
            ("-.5", "0.5", "0"),
            ("1e21", "0", "1000000000000000000000"),
        ] {
            assert_eq!(add_decimal(first.as_bytes(), second.as_bytes()).unwrap(), sum.as_bytes());
        }
        assert_eq!(add_decimal(b"inf", b"1"), None);
    }
}
