//! The `bit` library: operations on 32-bit integers.

use std::rc::Rc;

use mlua::{Lua, Result, Table};

use super::native::{Arguments, Module};
use super::vm::State;

type Unary = fn(i32) -> i32;
type Binary = fn(i32, i32) -> i32;

pub fn open(lua: &Lua, state: &Rc<State>) -> Result<Table> {
    let bit = Module::new(lua, state)?;
    let unary: [(_, Unary); 3] = [("tobit", |x| x), ("bnot", |x| !x), ("bswap", i32::swap_bytes)];
    for (name, operation) in unary {
        bit.define(name, move |call| Ok(operation(operand(&call, 1)?)))?;
    }
    let folding: [(_, Binary); 3] = [("band", |x, y| x & y), ("bor", |x, y| x | y), ("bxor", |x, y| x ^ y)];
    for (name, operation) in folding {
        bit.define(name, move |call| {
            (2..=call.values.len())
                .try_fold(operand(&call, 1)?, |x, position| Ok(operation(x, operand(&call, position)?)))
        })?;
    }
    let shifting: [(_, Binary); 5] = [
        ("lshift", |x, by| x << by),
        ("rshift", |x, by| (x as u32 >> by) as i32),
        ("arshift", |x, by| x >> by),
        ("rol", |x, by| x.rotate_left(by as u32)),
        ("ror", |x, by| x.rotate_right(by as u32)),
    ];
    for (name, operation) in shifting {
        bit.define(name, move |call| Ok(operation(operand(&call, 1)?, operand(&call, 2)? & 31)))?;
    }
    bit.define("tohex", |call| {
        let x = operand(&call, 1)?;
        let width = if call.values.len() < 2 { 8 } else { operand(&call, 2)? };
        let digits = if width < 0 { format!("{x:08X}") } else { format!("{x:08x}") };
        Ok(digits[8 - width.unsigned_abs().min(8) as usize..].to_owned())
    })?;
    Ok(bit.table)
}

/// Adding 2^52 + 2^51 rounds a number and leaves it, modulo 2^32, in the low bits of the float.
fn operand(call: &Arguments, position: usize) -> Result<i32> {
    Ok((call.number(position)? + 6_755_399_441_055_744.0).to_bits() as i32)
}
