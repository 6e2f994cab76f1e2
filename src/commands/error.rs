//! Error replies.

use std::borrow::Cow;

/// An error reply, code included. Whatever the handler had written to its reply is dropped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(pub Cow<'static, str>);

pub type Outcome<T = ()> = Result<T, Error>;

impl Error {
    pub const SYNTAX: Error = Error::fixed("ERR syntax error");
    pub const WRONG_TYPE: Error = Error::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NOT_INTEGER: Error = Error::fixed("ERR value is not an integer or out of range");
    pub const NOT_FLOAT: Error = Error::fixed("ERR value is not a valid float");
    pub const NOT_POSITIVE: Error = Error::fixed("ERR value is out of range, must be positive");
    pub const NO_SUCH_KEY: Error = Error::fixed("ERR no such key");
    pub const OVERFLOW: Error = Error::fixed("ERR increment or decrement would overflow");
    pub const NOT_FINITE: Error = Error::fixed("ERR increment would produce NaN or Infinity");
    pub const NO_SUCH_DB: Error = Error::fixed("ERR DB index is out of range");
    pub const STRING_TOO_LONG: Error = Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)");

    pub const fn fixed(text: &'static str) -> Error {
        Error(Cow::Borrowed(text))
    }

    pub fn arity(command: &str) -> Error {
        format!("ERR wrong number of arguments for '{command}' command").into()
    }
}

impl From<&'static str> for Error {
    fn from(text: &'static str) -> Error {
        Error::fixed(text)
    }
}

impl From<String> for Error {
    fn from(text: String) -> Error {
        Error(text.into())
    }
}
