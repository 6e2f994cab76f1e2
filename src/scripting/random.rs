//! `math.random` on the `rand48` generator, so that a seeded script draws the same numbers as in Redis.

use std::cell::Cell;
use std::rc::Rc;

use mlua::Result;

use super::native::Module;

pub fn define(module: &Module) -> Result<()> {
    let state = Rc::new(Cell::new(fastrand::u64(..)));
    let seeded = state.clone();
    module.define("randomseed", move |call| {
        seeded.set(u64::from(call.integer(1)? as u32) << 16 | 0x330E);
        Ok(())
    })?;
    module.define("random", move |call| {
        state.set(state.get().wrapping_mul(0x5_DEEC_E66D).wrapping_add(0xB) & ((1 << 48) - 1));
        let fraction = f64::from((state.get() >> 17) as i32 % i32::MAX) / f64::from(i32::MAX);
        let (low, high) = match call.values.len() {
            0 => return Ok(fraction),
            1 => (1.0, call.number(1)?.trunc()),
            2 => (call.number(1)?.trunc(), call.number(2)?.trunc()),
            _ => return Err(call.error("wrong number of arguments")),
        };
        if low > high {
            return Err(call.bad(call.values.len(), "interval is empty"));
        }
        Ok((fraction * (high - low + 1.0)).floor() + low)
    })
}
