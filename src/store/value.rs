//! What a key can hold.

use std::sync::Arc;

use super::{Hash, List, Set, SortedSet, Stream};

/// The type of a value, as `TYPE` reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

impl Kind {
    pub const ALL: [Kind; 6] = [Kind::String, Kind::List, Kind::Set, Kind::SortedSet, Kind::Hash, Kind::Stream];

    pub fn name(self) -> &'static str {
        ["string", "list", "set", "zset", "hash", "stream"][self as usize]
    }
}

/// A value type other than a string.
///
/// A small collection is one run of bytes that the keyspace keeps beside the key and turns back into a `Self` for
/// each command. A large one lives in a [`Value`] and is made of shared chunks: `clone` must be cheap, because a
/// snapshot holds a clone while writes go on.
pub trait Collection: Variant + Clone + Default + Send + Sync + 'static {
    /// How many elements it has.
    fn len(&self) -> usize;

    /// Whether the key should cease to exist.
    fn is_vacant(&self) -> bool {
        self.len() == 0
    }

    /// The whole value as bytes, while it is small.
    fn packed(&self) -> Option<&[u8]>;

    /// The inverse of [`Collection::packed`]; it is never given other bytes.
    fn from_packed(bytes: &[u8]) -> Self;

    /// An estimate of the heap bytes held, in constant or near-constant time.
    fn memory(&self) -> usize;

    /// The name that `OBJECT ENCODING` gives it.
    fn encoding(&self) -> &'static str;

    /// A Unix time in milliseconds before which no element expires. Such a value is never packed.
    fn next_expiry(&self) -> Option<i64> {
        None
    }
}

/// Ties a collection to its variant of [`Value`].
pub trait Variant: Sized {
    const KIND: Kind;
    fn into_value(self) -> Value;
    fn of(value: &Value) -> Option<&Arc<Self>>;
    fn of_mut(value: &mut Value) -> Option<&mut Arc<Self>>;
}

/// A value on the heap. Cloning shares it; a writer copies on write.
#[derive(Clone)]
pub enum Value {
    String(Arc<Vec<u8>>),
    List(Arc<List>),
    Set(Arc<Set>),
    SortedSet(Arc<SortedSet>),
    Hash(Arc<Hash>),
    Stream(Arc<Stream>),
}

macro_rules! variants {
    ($($name:ident),*) => {
        $(impl Variant for $name {
            const KIND: Kind = Kind::$name;

            fn into_value(self) -> Value {
                Value::$name(Arc::new(self))
            }

            fn of(value: &Value) -> Option<&Arc<Self>> {
                if let Value::$name(inner) = value { Some(inner) } else { None }
            }

            fn of_mut(value: &mut Value) -> Option<&mut Arc<Self>> {
                if let Value::$name(inner) = value { Some(inner) } else { None }
            }
        })*

        impl Value {
            /// Rebuilds a value from the form in which the keyspace keeps it inline.
            pub fn from_packed(kind: Kind, bytes: &[u8]) -> Value {
                match kind {
                    Kind::String => Value::String(Arc::new(bytes.to_vec())),
                    $(Kind::$name => $name::from_packed(bytes).into_value(),)*
                }
            }

            pub fn kind(&self) -> Kind {
                match self {
                    Value::String(_) => Kind::String,
                    $(Value::$name(_) => Kind::$name,)*
                }
            }

            /// The value as one run of bytes, if it has that form.
            pub fn packed(&self) -> Option<&[u8]> {
                match self {
                    Value::String(bytes) => Some(bytes),
                    $(Value::$name(inner) => inner.packed(),)*
                }
            }

            /// Whether it is an empty collection that no key may hold.
            pub fn is_vacant(&self) -> bool {
                match self {
                    Value::String(_) => false,
                    $(Value::$name(inner) => inner.is_vacant(),)*
                }
            }

            pub fn memory(&self) -> usize {
                match self {
                    Value::String(bytes) => bytes.capacity(),
                    $(Value::$name(inner) => inner.memory(),)*
                }
            }

            pub fn encoding(&self) -> &'static str {
                match self {
                    Value::String(_) => "raw",
                    $(Value::$name(inner) => inner.encoding(),)*
                }
            }

            pub fn next_expiry(&self) -> Option<i64> {
                match self {
                    Value::String(_) => None,
                    $(Value::$name(inner) => inner.next_expiry(),)*
                }
            }
        }
    };
}

variants!(List, Set, SortedSet, Hash, Stream);

/// A borrowed value, wherever it is kept.
#[derive(Clone, Copy)]
pub enum ValueRef<'a> {
    String(&'a [u8]),
    /// A small collection; see [`Collection::packed`].
    Packed(Kind, &'a [u8]),
    /// Any type, large strings included.
    Shared(&'a Value),
}

impl<'a> ValueRef<'a> {
    pub fn kind(self) -> Kind {
        match self {
            ValueRef::String(_) => Kind::String,
            ValueRef::Packed(kind, _) => kind,
            ValueRef::Shared(value) => value.kind(),
        }
    }

    pub fn as_string(self) -> Option<&'a [u8]> {
        match self {
            ValueRef::String(bytes) => Some(bytes),
            ValueRef::Shared(Value::String(bytes)) => Some(bytes),
            _ => None,
        }
    }

    pub fn to_value(self) -> Value {
        match self {
            ValueRef::String(bytes) => Value::from_packed(Kind::String, bytes),
            ValueRef::Packed(kind, bytes) => Value::from_packed(kind, bytes),
            ValueRef::Shared(value) => value.clone(),
        }
    }
}
