//! A user, as connections hold it.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;

use super::denial::Denial;
use super::rules::Rules;
use crate::commands::Command;
use crate::server::config::text;

pub struct User {
    name: Vec<u8>,
    rules: RefCell<Rules>,
    /// Follows from the rules; it is all that most commands look at.
    unrestricted: Cell<bool>,
    removed: Cell<bool>,
}

impl User {
    pub(super) fn new(name: &[u8], rules: Rules) -> Rc<User> {
        let unrestricted = rules.is_unrestricted().into();
        Rc::new(User { name: name.into(), rules: rules.into(), unrestricted, removed: false.into() })
    }

    /// A user with every right that no ACL command can see or change.
    pub fn internal(name: &str) -> Rc<User> {
        User::new(name.as_bytes(), Rules::unrestricted())
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// Connections of a removed user are to be closed.
    pub fn is_removed(&self) -> bool {
        self.removed.get()
    }

    /// Checks a command whose arity is right. `arguments` start with the command's name.
    #[inline]
    pub fn check(&self, command: &Command, arguments: &[&[u8]]) -> Result<(), Denial> {
        if self.unrestricted.get() { Ok(()) } else { self.check_selectors(command, arguments) }
    }

    fn check_selectors(&self, command: &Command, arguments: &[&[u8]]) -> Result<(), Denial> {
        // The selector that got furthest explains the refusal best.
        let mut furthest = Denial::Command;
        for selector in self.rules().selectors() {
            match selector.check(command, arguments) {
                Ok(()) => return Ok(()),
                Err(denial) => furthest = furthest.max(denial),
            }
        }
        Err(furthest)
    }

    /// Whether a subscription may stay after the rules changed.
    pub fn may_subscribe(&self, channel: &[u8], is_pattern: bool) -> bool {
        self.rules().selectors().any(|selector| selector.allows_channel(channel, is_pattern))
    }

    pub(super) fn rules(&self) -> Ref<'_, Rules> {
        self.rules.borrow()
    }

    pub(super) fn set_rules(&self, rules: Rules) {
        self.unrestricted.set(rules.is_unrestricted());
        self.rules.replace(rules);
    }

    pub(super) fn mark_removed(&self) {
        self.set_rules(Rules::new(false));
        self.removed.set(true);
    }

    /// The words of a `user` line that makes this user.
    pub(super) fn declaration(&self) -> Vec<Vec<u8>> {
        [vec![b"user".into(), self.name.clone()], self.rules().words()].concat()
    }

    /// That line as a configuration file has it.
    pub(super) fn config_line(&self) -> String {
        self.declaration().iter().map(|word| text::quote(word)).collect::<Vec<_>>().join(" ")
    }
}
