//! The geo commands.

use super::prelude::*;

pub(super) const ROWS: &[Row] = &[];
