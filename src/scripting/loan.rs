//! Lending the host to native functions, which outlive any one run and so cannot borrow it.
//!
//! Invariant: the slot holds a pointer only while the borrow behind it is alive and nobody else is using it. The Lua
//! binding can do the same with scoped userdata, but that costs as much as all the rest of a short script.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ptr::NonNull;

pub struct Loan<T: ?Sized>(Cell<Option<NonNull<T>>>);

impl<T: ?Sized> Default for Loan<T> {
    fn default() -> Self {
        Loan(Cell::new(None))
    }
}

/// Puts back what the slot held, also after a panic.
struct Restore<'a, T: ?Sized>(&'a Loan<T>, Option<NonNull<T>>);

impl<T: ?Sized> Drop for Restore<'_, T> {
    fn drop(&mut self) {
        self.0.0.set(self.1);
    }
}

impl<T: ?Sized> Loan<T> {
    pub fn lend<R>(&self, value: &mut T, during: impl FnOnce() -> R) -> R {
        let _restore = Restore(self, self.0.replace(Some(value.into())));
        during()
    }

    /// `None` if nothing is lent, or if it is in use further up the stack.
    pub fn with<R>(&self, action: impl FnOnce(&mut T) -> R) -> Option<R> {
        let mut pointer = self.0.take()?;
        let _restore = Restore(self, Some(pointer));
        // SAFETY: the pointer was in the slot, so the `lend` that holds its exclusive borrow is still running further
        // up this stack. It stays out of the slot until `action`, which cannot keep the reference, has returned.
        Some(action(unsafe { pointer.as_mut() }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nests lending and using at random. `available` is what the slot should give; returns how often that was used.
    fn nest(loan: &Loan<(u64, u32)>, available: Option<u64>, depth: u32, random: &mut fastrand::Rng) -> u32 {
        let mut uses = 0;
        for _ in 0..random.u32(..=depth) {
            if random.bool() {
                let name = random.u64(..);
                let mut value = (name, 0);
                let expected = loan.lend(&mut value, || nest(loan, Some(name), depth - 1, random));
                assert_eq!(value, (name, expected));
            } else {
                let seen = loan.with(|value| {
                    value.1 += 1 + nest(loan, None, depth - 1, random);
                    value.0
                });
                assert_eq!(seen, available);
                uses += u32::from(seen.is_some());
            }
        }
        uses
    }

    #[test]
    fn gives_only_the_innermost_value_and_only_to_one_user() {
        let (loan, mut random) = (Loan::default(), fastrand::Rng::with_seed(1));
        (0..200).for_each(|_| assert_eq!(nest(&loan, None, 6, &mut random), 0));
        let lend_and_panic = std::panic::AssertUnwindSafe(|| loan.lend(&mut (0, 0), || loan.with(|_| panic!())));
        assert!(std::panic::catch_unwind(lend_and_panic).is_err() && loan.with(|_| ()).is_none());
    }
}
