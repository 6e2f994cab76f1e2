//! What the collection types share.
