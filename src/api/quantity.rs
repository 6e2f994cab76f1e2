//! Kubernetes quantities, such as `512Mi` and `250m`.

/// The amount in base units (bytes, cores), or `None` if the text is no quantity.
pub fn parse(text: &str) -> Option<f64> {
    let (number, suffix) = text.split_at(text.trim_end_matches(|c: char| c.is_ascii_alphabetic()).len());
    let number: f64 = number.parse().ok()?;
    let power = |prefixes: [&str; 6]| prefixes.iter().zip(1..).find_map(|(p, power)| (*p == suffix).then_some(power));
    let amount = match suffix {
        "" => number,
        "m" => number / 1e3,
        "u" => number / 1e6,
        "n" => number / 1e9,
        _ if suffix.ends_with('i') => number * 1024f64.powi(power(["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"])?),
        _ => number * 1000f64.powi(power(["k", "M", "G", "T", "P", "E"])?),
    };
    amount.is_finite().then_some(amount)
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn every_notation_is_read() {
        for (text, amount) in [("5", 5.0), ("250m", 0.25), ("1.5Ki", 1536.0), ("2G", 2e9), ("12e3", 12e3), ("1E", 1e18)]
        {
            assert_eq!(parse(text), Some(amount), "{text}");
        }
        for text in ["", "Gi", "1GB", "1gi", "1 Gi", "inf", "1e999"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
