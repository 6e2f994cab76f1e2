//! The process's allocator, which counts what it hands out; huge pages; and cache hints.
#![allow(unsafe_code)]

mod pages;

use std::alloc::{GlobalAlloc, Layout};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tikv_jemallocator::Jemalloc;

pub use self::pages::{PAGE_BYTES, Page};

#[global_allocator]
static ALLOCATOR: Counting = Counting(AtomicUsize::new(0));

/// By default jemalloc pads each large block with a page, and returns freed memory only while the process allocates.
// SAFETY: jemalloc declares this symbol as a pointer to a C string, and only reads it.
#[unsafe(export_name = "_rjem_malloc_conf")]
#[used]
static JEMALLOC_OPTIONS: &u8 =
    &c"cache_oblivious:false,background_thread:true,max_background_threads:1,dirty_decay_ms:1000".to_bytes_with_nul()
        [0];

/// jemalloc's own statistics are stale until refreshed, and `maxmemory` is checked before every write.
struct Counting(AtomicUsize);

impl Counting {
    fn count(&self, block: *mut u8, added: usize, removed: usize) -> *mut u8 {
        if !block.is_null() {
            self.0.fetch_add(added.wrapping_sub(removed), Relaxed);
        }
        block
    }
}

// SAFETY: every method hands its arguments to jemalloc unchanged and returns jemalloc's result.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller upholds `alloc`'s contract.
        self.count(unsafe { Jemalloc.alloc(layout) }, layout.size(), 0)
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller upholds `alloc_zeroed`'s contract.
        self.count(unsafe { Jemalloc.alloc_zeroed(layout) }, layout.size(), 0)
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller upholds `realloc`'s contract, and `block` came from jemalloc.
        self.count(unsafe { Jemalloc.realloc(block, layout, size) }, size, layout.size())
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        self.count(block, 0, layout.size());
        // SAFETY: the caller upholds `dealloc`'s contract, and `block` came from jemalloc.
        unsafe { Jemalloc.dealloc(block, layout) }
    }
}

/// Heap bytes in use by the whole process.
pub fn allocated() -> usize {
    ALLOCATOR.0.load(Relaxed)
}

/// The size of the block that the allocator gives for `bytes`, up to 32 KB: there are four sizes to each doubling.
pub fn block_size(bytes: usize) -> usize {
    bytes.next_multiple_of((bytes.next_power_of_two() / 8).max(16))
}

/// Starts loading the cache line that holds `target`.
#[inline(always)]
pub fn prefetch<T>(target: &T) {
    let address = std::ptr::from_ref(target);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64, and a prefetch neither faults nor changes memory.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: PRFM is part of the base instruction set, and neither faults nor changes memory.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn block_sizes_are_the_allocators() {
        for bytes in (9..=32 * 1024).step_by(7) {
            let block = vec![1u8; bytes];
            // SAFETY: the block came from jemalloc and is alive.
            assert_eq!(unsafe { tikv_jemallocator::usable_size(block.as_ptr()) }, block_size(bytes));
        }
    }

    #[test]
    fn counts_and_contents_match_a_safe_model() {
        let allocator = Counting(AtomicUsize::new(0));
        let mut random = fastrand::Rng::with_seed(1);
        let mut live: Vec<(*mut u8, Vec<u8>)> = Vec::new();
        let layout = |size| Layout::from_size_align(size, 1).unwrap();
        for step in 0..2_000 {
            let size = random.usize(1..5_000);
            if step < 1_000 && (live.is_empty() || random.bool()) {
                // SAFETY: the size is not zero.
                live.push((unsafe { allocator.alloc_zeroed(layout(size)) }, vec![0; size]));
            } else if !live.is_empty() {
                let (block, mut model) = live.swap_remove(random.usize(..live.len()));
                // SAFETY: `block` is a live, initialised allocation of `model.len()` bytes, and is used once.
                unsafe {
                    prefetch(&*block);
                    assert_eq!(std::slice::from_raw_parts(block, model.len()), model);
                    if step < 1_000 {
                        let moved = allocator.realloc(block, layout(model.len()), size);
                        moved.add(size.min(model.len())).write_bytes(step as u8, size.saturating_sub(model.len()));
                        model.resize(size, step as u8);
                        live.push((moved, model));
                    } else {
                        allocator.dealloc(block, layout(model.len()));
                    }
                }
            }
            assert_eq!(allocator.0.load(Relaxed), live.iter().map(|(_, model)| model.len()).sum::<usize>());
        }
        assert!(live.is_empty());
    }
}
