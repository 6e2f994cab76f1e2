//! What becomes of expired fields: readers do not see them, and a primary deletes them a batch at a time.

use crate::commands::prelude::*;
use crate::commands::sample::Population;
use crate::store::Hash;
use crate::store::hash::Field;

/// How many expired fields one step deletes, so that a million expiring together stall nobody.
const PURGE_BATCH: usize = 256;
/// Random draws before concluding that nearly every field has expired.
const DRAWS_MAX: usize = 64;

/// Fields that expire before this time are gone for the command.
pub(super) fn horizon(call: &Call<'_>) -> i64 {
    if call.is_replayed() { i64::MIN } else { call.now() }
}

/// A hash without its expired fields.
pub(super) struct Live {
    hash: View<Hash>,
    horizon: i64,
}

impl Live {
    /// The hash at the command's key.
    pub fn read(call: &mut Call<'_>) -> Outcome<Live> {
        Ok(Live { hash: call.read_or_empty(call.args[1])?, horizon: horizon(call) })
    }

    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        self.hash.get(name).filter(|field| !field.is_expired(self.horizon))
    }
}

impl<'a> Population<'a> for &'a Live {
    type Element = Field<'a>;

    fn size(&self) -> usize {
        self.hash.len() - self.hash.count_expired(self.horizon)
    }

    fn all(&self) -> impl Iterator<Item = Field<'a>> {
        self.hash.iter().filter(|field| !field.is_expired(self.horizon))
    }

    fn any(&self) -> Option<Field<'a>> {
        self.draws().next()
    }

    fn draws(&self) -> impl Iterator<Item = Field<'a>> {
        let mut survivors: Option<Vec<_>> = None;
        std::iter::from_fn(move || {
            let tries = if survivors.is_some() { 0 } else { DRAWS_MAX };
            let mut draws = std::iter::from_fn(|| self.hash.random()).take(tries);
            let from_list = || fastrand::choice(survivors.get_or_insert_with(|| self.all().collect()).iter()).copied();
            draws.find(|field| !field.is_expired(self.horizon)).or_else(from_list)
        })
    }

    fn name(field: Field<'a>) -> &'a [u8] {
        field.name
    }
}

/// Deletes a batch of the expired fields of the hash at `key`, replicating and announcing that. The server calls this
/// in the background for as long as the key's `next_expiry` is in the past.
pub fn expire_fields(call: &mut Call<'_>, key: &[u8]) {
    purge(call, key, []);
}

/// Deletes those of `names` that have expired, and a batch of other expired fields. A replica takes every field for
/// alive, so it has to hear of this before a write that depends on which fields exist.
#[inline]
pub(super) fn purge<'a>(call: &mut Call<'_>, key: &[u8], names: impl IntoIterator<Item = &'a [u8]>) {
    if call.database().element_expiry_len() == 0 || call.is_replayed() {
        return;
    }
    let now = call.now();
    let hash = call.peek(key).and_then(|found| call.view::<Hash>(found).ok());
    let Some(hash) = hash.filter(|hash| call.has_expired(hash.next_expiry())) else { return };
    let named = names.into_iter().filter(|name| hash.get(name).is_some_and(|field| field.is_expired(now)));
    let mut expired: Vec<Vec<u8>> = named.map(<[u8]>::to_vec).collect();
    expired.extend(hash.expired(now).take(PURGE_BATCH).map(<[u8]>::to_vec));
    drop(hash);
    if let Ok(Some(())) = call.edit(key, |hash: &mut Hash, _| expired.retain(|name| hash.remove(name))) {
        call.context.stats.expired_fields += expired.len() as u64;
        call.replicate_besides(
            &[b"HDEL", key].into_iter().chain(expired.iter().map(Vec::as_slice)).collect::<Vec<_>>(),
        );
        call.changed_besides(key, EventClass::Hash, "hexpired");
    }
}
