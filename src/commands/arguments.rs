//! Reading arguments, with Redis's error texts.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use super::{Error, Outcome};
use crate::resp::number::{parse_float, parse_integer};
use crate::store::Glob;

/// Whether the argument is this keyword, in any letter case.
#[inline]
pub fn is(arg: &[u8], keyword: &str) -> bool {
    arg.eq_ignore_ascii_case(keyword.as_bytes())
}

/// An argument for an error message, cut to a sensible length.
pub fn lossy(arg: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&arg[..arg.len().min(128)])
}

#[inline]
pub fn integer(arg: &[u8]) -> Outcome<i64> {
    parse_integer(arg).ok_or(Error::NOT_INTEGER)
}

pub fn integer_in(arg: &[u8], range: RangeInclusive<i64>) -> Outcome<i64> {
    let (value, min, max) = (integer(arg)?, range.start(), range.end());
    if range.contains(&value) {
        return Ok(value);
    }
    Err(format!("ERR value is out of range, value must between {min} and {max}").into())
}

/// An integer of at least zero.
pub fn count(arg: &[u8]) -> Outcome<usize> {
    parse_integer(arg).and_then(|value| value.try_into().ok()).ok_or(Error::NOT_POSITIVE)
}

#[inline]
pub fn float(arg: &[u8]) -> Outcome<f64> {
    parse_float(arg).ok_or(Error::NOT_FLOAT)
}

/// A float as C's `strtod` reads it: space may lead, nothing at all is zero, and too large a number is infinite.
pub fn lenient_float(arg: &[u8]) -> Option<f64> {
    let number = if arg.is_empty() { 0.0 } else { str::from_utf8(arg.trim_ascii_start()).ok()?.parse().ok()? };
    Some(number).filter(|number: &f64| !number.is_nan())
}

pub fn glob(arg: &[u8]) -> Outcome<Glob> {
    Glob::new(arg).map_err(|limit| format!("ERR {limit}").into())
}

/// Their total is limited, since a compiled pattern can take 32 times its length.
pub fn globs(args: &[impl AsRef<[u8]>]) -> Outcome<Vec<Glob>> {
    if args.iter().map(|arg| arg.as_ref().len()).sum::<usize>() > 4 << 20 {
        return Err("ERR the patterns of one command are longer than 4 MiB".into());
    }
    args.iter().map(|arg| glob(arg.as_ref())).collect()
}

/// The timeout of a blocking command, given in seconds, as milliseconds; zero is for ever.
pub fn timeout_in_seconds(arg: &[u8]) -> Outcome<u64> {
    let millis = (parse_float(arg).ok_or("ERR timeout is not a float or out of range")? * 1000.0).ceil();
    match millis {
        ..0.0 => Err("ERR timeout is negative".into()),
        9.2e18.. => Err("ERR timeout is out of range".into()),
        _ => Ok(millis as u64),
    }
}

/// The timeout of a blocking command, given in milliseconds; zero is for ever.
pub fn timeout_in_millis(arg: &[u8]) -> Outcome<u64> {
    let millis = parse_integer(arg).ok_or("ERR timeout is not an integer or out of range")?;
    millis.try_into().map_err(|_| "ERR timeout is negative".into())
}

/// The error for a subcommand whose arity allows these arguments but whose syntax does not.
pub fn subcommand_usage(args: &[&[u8]]) -> Error {
    let (command, subcommand) = (lossy(args[0]).to_uppercase(), lossy(args[1]));
    format!("ERR unknown subcommand or wrong number of arguments for '{subcommand}'. Try {command} HELP.").into()
}
