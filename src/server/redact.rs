//! Keeps passwords out of `SLOWLOG` and `MONITOR`.

use super::config::Config;
use crate::commands::{Command, is};

/// The arguments as others may see them.
pub fn redacted<'a>(command: &Command, args: &[&'a [u8]]) -> Vec<&'a [u8]> {
    let mut shown = args.to_vec();
    let mut hide =
        |from: usize, count: usize| shown.iter_mut().skip(from).take(count).for_each(|it| *it = b"(redacted)");
    let keywords = |word: &'static str| (1..args.len()).filter(move |&at| is(args[at], word));
    match command.full_name.as_str() {
        "auth" => hide(1, usize::MAX),
        "acl|setuser" => hide(2, usize::MAX),
        "acl|dryrun" => hide(4, usize::MAX),
        "hello" => keywords("auth").for_each(|at| hide(at + 1, 2)),
        "migrate" => {
            keywords("auth").for_each(|at| hide(at + 1, 1));
            keywords("auth2").for_each(|at| hide(at + 1, 2));
        }
        "config|set" => {
            (2..args.len()).step_by(2).filter(|&at| Config::is_secret(args[at])).for_each(|at| hide(at + 1, 1))
        }
        _ => {}
    }
    shown
}
