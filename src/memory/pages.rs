//! Memory for a large keyspace: pages cut from 2 MB regions that the kernel can back with one huge page each.
//!
//! With small pages, each lookup in a large keyspace also misses the address cache. Servers that fork cannot afford
//! huge ones, since a write then copies two megabytes. But the first touch of a huge page takes up to milliseconds, so
//! a thread of its own does that ahead of time, and whoever finds no spare page takes ordinary memory instead.
//! The same thread gives freed pages back, since the last step of a mass deletion empties hundreds at once.
//!
//! Invariant: each part of a region belongs to one [`Part`] at most, which keeps the region allocated.

use std::alloc::{GlobalAlloc, Layout};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, Once, PoisonError};

use rustix::mm::{Advice, madvise};
use tikv_jemallocator::Jemalloc;

use super::ALLOCATOR;

pub const PAGE_BYTES: usize = 64 * 1024;
const REGION_BYTES: usize = 2 * 1024 * 1024;
const REGION: Layout = match Layout::from_size_align(REGION_BYTES, REGION_BYTES) {
    Ok(layout) => layout,
    Err(_) => unreachable!(),
};
/// With fewer spare pages than this, another region is prepared.
const FEW_SPARES: usize = 24;
/// Freed pages beyond this many go back to the system.
const MOST_SPARES: usize = FEW_SPARES + REGION_BYTES / PAGE_BYTES;
/// The kernel may keep a mapping for each region, and by default refuses a process more than 65,530 of them.
const MOST_REGIONS: usize = 32 * 1024;

static REGIONS: AtomicUsize = AtomicUsize::new(0);
static SPARES: Mutex<Vec<Part>> = Mutex::new(Vec::new());
static PAGER_HAS_WORK: Condvar = Condvar::new();

fn spares() -> MutexGuard<'static, Vec<Part>> {
    SPARES.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Region(NonNull<u8>);

// SAFETY: a region only frees its memory, which any thread may do.
unsafe impl Send for Region {}
// SAFETY: a shared region gives nothing but its address.
unsafe impl Sync for Region {}

impl Region {
    fn new() -> Option<Region> {
        // SAFETY: the size is not zero.
        let start = NonNull::new(unsafe { Jemalloc.alloc_zeroed(REGION) })?;
        // SAFETY: the memory is ours alone, and neither advice changes contents or permissions.
        unsafe {
            let _ = madvise(start.as_ptr().cast(), REGION_BYTES, Advice::LinuxHugepage);
            (0..REGION_BYTES).step_by(4096).for_each(|at| start.add(at).write_volatile(0));
            // The huge page stays. Once broken up, the kernel must not rebuild it: that refills the pages that were
            // given back, and stops every page fault in the process meanwhile.
            let _ = madvise(start.as_ptr().cast(), REGION_BYTES, Advice::LinuxNoHugepage);
        }
        REGIONS.fetch_add(1, Relaxed);
        Some(Region(start))
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        REGIONS.fetch_sub(1, Relaxed);
        // SAFETY: it came from jemalloc with this layout, and no part of it is left.
        unsafe { Jemalloc.dealloc(self.0.as_ptr(), REGION) }
    }
}

struct Part {
    region: Arc<Region>,
    offset: usize,
}

impl Part {
    fn start(&self) -> NonNull<u8> {
        // SAFETY: the offset lies inside the region.
        unsafe { self.region.0.add(self.offset) }
    }

    fn give_back(self) {
        // The first advice breaks up the huge page, which would otherwise be freed only when memory runs short.
        for advice in [Advice::LinuxCold, Advice::LinuxDontNeed] {
            // SAFETY: these bytes are this part's alone, and nothing reads them again.
            let _ = unsafe { madvise(self.start().as_ptr().cast(), PAGE_BYTES, advice) };
        }
    }
}

/// Keeps the number of spares between [`FEW_SPARES`] and [`MOST_SPARES`].
fn run_pager() {
    let mut is_refused = false;
    loop {
        let is_content = |spares: &mut Vec<Part>| match spares.len() {
            ..FEW_SPARES => is_refused || REGIONS.load(Relaxed) >= MOST_REGIONS,
            count => count <= MOST_SPARES,
        };
        let mut held = PAGER_HAS_WORK.wait_while(spares(), is_content).unwrap_or_else(PoisonError::into_inner);
        let surplus = (held.len() > MOST_SPARES).then(|| held.pop()).flatten();
        drop(held);
        if let Some(part) = surplus {
            part.give_back();
        } else if let Some(region) = Region::new().map(Arc::new) {
            let offsets = (0..REGION_BYTES).step_by(PAGE_BYTES).rev();
            spares().extend(offsets.map(|offset| Part { region: region.clone(), offset }));
        } else {
            is_refused = true;
        }
    }
}

/// Owned bytes, like a `Box<[u8]>`. They count as allocated.
pub struct Page {
    bytes: NonNull<[u8]>,
    /// `None` if the bytes are a leaked box.
    part: Option<Part>,
}

// SAFETY: a page owns its bytes as a box would.
unsafe impl Send for Page {}

impl Page {
    pub fn ordinary(bytes: usize) -> Page {
        Page { bytes: Box::leak(vec![0; bytes].into_boxed_slice()).into(), part: None }
    }

    /// [`PAGE_BYTES`] with arbitrary contents, within a huge page if one is ready.
    pub fn preferably_huge() -> Page {
        static PAGER: Once = Once::new();
        // Without the thread there are never spares, which costs only speed.
        PAGER.call_once(|| drop(std::thread::Builder::new().name("pager".into()).spawn(run_pager)));
        let mut spares = spares();
        let (part, left) = (spares.pop(), spares.len());
        drop(spares);
        if left < FEW_SPARES {
            PAGER_HAS_WORK.notify_one();
        }
        let Some(part) = part else { return Page::ordinary(PAGE_BYTES) };
        ALLOCATOR.count(part.start().as_ptr(), PAGE_BYTES, 0);
        Page { bytes: NonNull::slice_from_raw_parts(part.start(), PAGE_BYTES), part: Some(part) }
    }
}

impl Deref for Page {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are initialised, and are this page's for as long as it lives.
        unsafe { self.bytes.as_ref() }
    }
}

impl DerefMut for Page {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`, and the page is borrowed exclusively.
        unsafe { self.bytes.as_mut() }
    }
}

impl Drop for Page {
    fn drop(&mut self) {
        let Some(part) = self.part.take() else {
            // SAFETY: without a part, the bytes came from `Box::leak`.
            return drop(unsafe { Box::from_raw(self.bytes.as_ptr()) });
        };
        ALLOCATOR.count(part.start().as_ptr(), 0, PAGE_BYTES);
        let mut spares = spares();
        spares.push(part);
        if spares.len() == MOST_SPARES + 1 {
            PAGER_HAS_WORK.notify_one();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn huge_page() -> Page {
        let mut pages = std::iter::repeat_with(Page::preferably_huge).inspect(|_| std::thread::yield_now());
        pages.find(|page| page.part.is_some()).unwrap()
    }

    #[test]
    fn pages_keep_their_own_bytes_while_others_come_and_go() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut live: Vec<(Page, Vec<u8>)> = Vec::new();
        for wanted in [300, 10, 200, 0] {
            while live.len() != wanted {
                if live.is_empty() || (live.len() < wanted) == (random.u8(..4) > 0) {
                    let mut page = if random.u8(..8) == 0 { Page::ordinary(random.usize(..9000)) } else { huge_page() };
                    let model = vec![random.u8(1..); page.len()];
                    page.copy_from_slice(&model);
                    live.push((page, model));
                } else {
                    let (page, model) = live.swap_remove(random.usize(..live.len()));
                    assert!(page[..] == model);
                }
            }
            let has_shrunk = |_| {
                std::thread::sleep(std::time::Duration::from_millis(10));
                spares().len() <= MOST_SPARES
            };
            assert!((0..3000).any(has_shrunk));
        }
    }
}
