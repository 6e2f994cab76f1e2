//! Why a command was refused, in the words that Redis 7.0 uses in each place.

use crate::commands::Command;

/// Ordered by how far the check got. Positions index the command's arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    Key(usize),
    Channel(usize),
    /// `SORT`'s `BY` or `GET`, at this position, reads keys that cannot be known in advance.
    SortPattern(usize),
}

impl Denial {
    /// The error reply to a client.
    pub fn error(self, command: &Command, arguments: &[&[u8]]) -> String {
        let action = match self {
            Denial::Command => &format!("run the '{}' command", command.full_name),
            Denial::Key(_) => "access one of the keys used as arguments",
            Denial::Channel(_) => "access one of the channels used as arguments",
            Denial::SortPattern(position) => {
                let option = arguments[position].to_ascii_uppercase();
                return format!(
                    "ERR {} option of SORT denied due to insufficient ACL permissions.",
                    option.escape_ascii()
                );
            }
        };
        format!("NOPERM this user has no permissions to {action}")
    }

    /// The error reply to a script.
    pub fn error_in_script(self, command: &Command, arguments: &[&[u8]]) -> String {
        let action = match self {
            Denial::Command => "run this command or subcommand",
            Denial::Key(_) => "access at least one of the keys mentioned in the command arguments",
            Denial::Channel(_) => "publish to the channel mentioned in the command",
            Denial::SortPattern(_) => return self.error(command, arguments),
        };
        format!("ERR The user executing the script can't {action}")
    }

    /// The kind of thing that was refused, and its name.
    pub(super) fn object<'a>(self, command: &'a Command, arguments: &[&'a [u8]]) -> (&'static str, &'a [u8]) {
        match self {
            Denial::Command => ("command", command.full_name.as_bytes()),
            Denial::Key(position) => ("key", arguments[position]),
            Denial::Channel(position) => ("channel", arguments[position]),
            Denial::SortPattern(position) => ("key", arguments[position + 1]),
        }
    }
}
