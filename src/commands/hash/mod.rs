//! The hash commands.

use super::prelude::*;

pub(super) const ROWS: &[Row] = &[];

/// Deletes the expired fields of the hash at `key`, replicating and announcing it; the server calls this in the
/// background for keys whose `next_expiry` has passed. Afterwards it must lie in the future, or the key be gone.
pub fn expire_fields(_call: &mut Call<'_>, _key: &[u8]) {}
