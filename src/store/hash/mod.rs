//! The hash type.

#[derive(Clone, Default)]
pub struct Hash(Vec<u8>);

impl super::Collection for Hash {
    fn len(&self) -> usize {
        self.0.len()
    }

    fn packed(&self) -> Option<&[u8]> {
        Some(&self.0)
    }

    fn from_packed(bytes: &[u8]) -> Self {
        Self(bytes.to_vec())
    }

    fn memory(&self) -> usize {
        self.0.capacity()
    }

    fn encoding(&self) -> &'static str {
        "listpack"
    }
}
