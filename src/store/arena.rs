//! Memory for cells: pages of equal-sized cells, addressed by small handles.
//!
//! The general allocator would round a 56-byte cell up to 64, need a 64-bit pointer to it, and could neither move it
//! nor free a million of them at once. Here sizes step by 8 bytes, a handle takes 40 bits, dropping the arena frees
//! everything, and [`Arena::begin_draining`] lets the owner empty pages that are mostly holes.
//!
//! Invariants: a page is in `open[class]` exactly when it has a free cell and is not draining, and knows its position
//! there. A free cell's first two bytes name the next free cell of its page.

use slab::Slab;

use crate::memory::{self, PAGE_BYTES};

/// The largest cell that shares a page; a larger one gets a page of its own.
pub const MAX_CELL: usize = 4096;
pub const HANDLE_BITS: u32 = 40;
/// Below this, the spare pages that huge ones need would cost more than they gain.
const HUGE_PAGES_FROM: usize = 16 * 1024 * 1024;
const CELL_BITS: u32 = 13;
const CLASSES: usize = 81;
const NO_CELL: u16 = u16::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle(pub u64);

impl Handle {
    fn page(self) -> usize {
        (self.0 >> CELL_BITS) as usize
    }

    fn cell(self) -> usize {
        (self.0 & ((1 << CELL_BITS) - 1)) as usize
    }
}

struct Page {
    bytes: memory::Page,
    cell_size: usize,
    open_at: Option<u32>,
    live: u16,
    /// Cells from this one on were never used, so their memory may never have been touched.
    fresh: u16,
    first_free: u16,
    draining: bool,
}

impl Page {
    fn capacity(&self) -> usize {
        self.bytes.len() / self.cell_size
    }
}

/// The class and cell size for `size` bytes: steps of 8 up to 256, of 32 up to 1024, then of 128.
fn class_of(size: usize) -> (usize, usize) {
    match size {
        0..=256 => (size.div_ceil(8), size.next_multiple_of(8)),
        257..=1024 => (24 + size.div_ceil(32), size.next_multiple_of(32)),
        1025..=MAX_CELL => (48 + size.div_ceil(128), size.next_multiple_of(128)),
        _ => (0, size),
    }
}

#[derive(Default)]
pub struct Arena {
    pages: Slab<Page>,
    open: Vec<Vec<u32>>,
    reserved: usize,
    used: usize,
}

impl Arena {
    /// Bytes in live cells.
    pub fn used(&self) -> usize {
        self.used
    }

    /// Bytes in pages that no cell occupies.
    pub fn slack(&self) -> usize {
        self.reserved - self.used
    }

    #[inline]
    pub fn get(&self, handle: Handle) -> &[u8] {
        let page = &self.pages[handle.page()];
        &page.bytes[handle.cell() * page.cell_size..][..page.cell_size]
    }

    #[inline]
    pub fn get_mut(&mut self, handle: Handle) -> &mut [u8] {
        let page = &mut self.pages[handle.page()];
        &mut page.bytes[handle.cell() * page.cell_size..][..page.cell_size]
    }

    /// Whether [`Arena::allocate`] would give `size` bytes a cell like this one.
    #[inline]
    pub fn suits(&self, handle: Handle, size: usize) -> bool {
        self.pages[handle.page()].cell_size == class_of(size).1
    }

    /// A cell of at least `size` bytes, which is not zero, with arbitrary contents.
    pub fn allocate(&mut self, size: usize) -> Handle {
        let (class, cell_size) = class_of(size);
        let number = match self.open.get(class).and_then(|open| open.last()) {
            Some(&number) => number as usize,
            None => self.add_page(cell_size),
        };
        let page = &mut self.pages[number];
        let cell = if page.first_free == NO_CELL {
            page.fresh += 1;
            page.fresh - 1
        } else {
            let at = usize::from(page.first_free) * cell_size;
            std::mem::replace(&mut page.first_free, u16::from_le_bytes([page.bytes[at], page.bytes[at + 1]]))
        };
        page.live += 1;
        if (usize::from(page.live) + 1) * cell_size > page.bytes.len() {
            self.close(number);
        }
        self.used += cell_size;
        Handle((number as u64) << CELL_BITS | u64::from(cell))
    }

    pub fn free(&mut self, handle: Handle) {
        let number = handle.page();
        let page = &mut self.pages[number];
        page.bytes[handle.cell() * page.cell_size..][..2].copy_from_slice(&page.first_free.to_le_bytes());
        page.first_free = handle.cell() as u16;
        page.live -= 1;
        self.used -= page.cell_size;
        // A class keeps its last open page, or a key that comes and goes would allocate a page each time.
        let is_last = page.open_at.is_some() && self.open[class_of(page.cell_size).0].len() == 1;
        if page.live == 0 && !is_last {
            self.close(number);
            self.reserved -= self.pages.remove(number).bytes.len();
        } else if page.open_at.is_none() && !page.draining {
            self.reopen(number);
        }
    }

    /// Stops allocating from pages that are less than three quarters full. The owner must then move every cell for
    /// which [`Arena::is_draining`] holds. Returns whether there is any.
    pub fn begin_draining(&mut self) -> bool {
        let sparse: Vec<usize> = (self.open.iter().filter(|open| open.len() > 1).flatten())
            .map(|&number| number as usize)
            .filter(|&number| {
                let page = &self.pages[number];
                page.live > 0 && usize::from(page.live) * 4 < page.capacity() * 3
            })
            .collect();
        for &number in &sparse {
            self.close(number);
            self.pages[number].draining = true;
        }
        !sparse.is_empty()
    }

    pub fn is_draining(&self, handle: Handle) -> bool {
        self.pages[handle.page()].draining
    }

    fn add_page(&mut self, cell_size: usize) -> usize {
        let bytes = match cell_size {
            ..=MAX_CELL if self.reserved >= HUGE_PAGES_FROM => memory::Page::preferably_huge(),
            ..=MAX_CELL => memory::Page::ordinary(PAGE_BYTES),
            _ => memory::Page::ordinary(cell_size),
        };
        self.reserved += bytes.len();
        let page = Page { bytes, cell_size, open_at: None, live: 0, fresh: 0, first_free: NO_CELL, draining: false };
        let number = self.pages.insert(page);
        self.reopen(number);
        number
    }

    fn reopen(&mut self, number: usize) {
        self.open.resize_with(CLASSES, Vec::new);
        let page = &mut self.pages[number];
        let open = &mut self.open[class_of(page.cell_size).0];
        page.open_at = Some(open.len() as u32);
        open.push(number as u32);
    }

    fn close(&mut self, number: usize) {
        let page = &mut self.pages[number];
        let Some(position) = page.open_at.take() else { return };
        let open = &mut self.open[class_of(page.cell_size).0];
        open.swap_remove(position as usize);
        if let Some(&moved) = open.get(position as usize) {
            self.pages[moved as usize].open_at = Some(position);
        }
    }
}
