//! Passing a request into a script, and a command out of it, directly on the interpreter's stack.
//!
//! The binding gives every string a handle and wraps every allocation in a protected call. For these two steps, which
//! every run takes, that costs more than a short script itself.
#![allow(unsafe_code)]

use std::ffi::c_int;

use mlua::state::RawLua;
use mlua::{FromLuaMulti, Function, Lua, MultiValue, RegistryKey, Result, Value, ffi};

use super::number;

const SHORT_WORDS: usize = 16;
const SHORT_WORD_BYTES: usize = 1024;

/// Calls `run(code, keys, arguments)`, with each list as a table of strings.
pub fn call_with_lists(lua: &Lua, run: &Function, code: &RegistryKey, lists: [&[&[u8]]; 2]) -> Result<(bool, Value)> {
    // SAFETY: this is a protected call with 20 free slots, of which three are used. An error jumps out of the closure,
    // which holds nothing that needs dropping. A request has at most `c_int::MAX` arguments.
    unsafe {
        lua.exec_raw((run, code), |state| {
            for list in lists {
                ffi::lua_createtable(state, list.len() as c_int, 0);
                for (index, item) in (1..).zip(list) {
                    ffi::lua_pushlstring(state, item.as_ptr().cast(), item.len());
                    ffi::lua_rawseti(state, -2, index);
                }
            }
            ffi::lua_call(state, 3, 2);
        })
    }
}

/// The arguments of `redis.call`.
pub enum Words {
    /// A few short strings and numbers, copied as text.
    Short(ShortWords),
    Other(MultiValue),
}

pub struct ShortWords {
    text: Vec<u8>,
    ends: [u16; SHORT_WORDS],
    count: usize,
}

impl ShortWords {
    pub fn with_slices<R>(&self, action: impl FnOnce(&[&[u8]]) -> R) -> R {
        let (mut words, mut start) = ([&[][..]; SHORT_WORDS], 0);
        for (word, &end) in words.iter_mut().zip(&self.ends[..self.count]) {
            *word = &self.text[std::mem::replace(&mut start, end.into())..end.into()];
        }
        action(&words[..self.count])
    }

    /// # Safety
    /// The stack must hold `count` values.
    unsafe fn from_stack(count: c_int, state: *mut ffi::lua_State) -> Option<ShortWords> {
        let (mut text, mut ends) = (Vec::with_capacity(128), [0; SHORT_WORDS]);
        for (end, index) in ends.get_mut(..count as usize).filter(|_| count > 0)?.iter_mut().zip(-count..) {
            // SAFETY: the index is on the stack. Nothing is converted, so nothing allocates or raises an error, and a
            // string stays in place while it is copied.
            unsafe {
                match ffi::lua_type(state, index) {
                    ffi::LUA_TSTRING => {
                        let mut length = 0;
                        let start = ffi::lua_tolstring(state, index, &mut length);
                        let word = std::slice::from_raw_parts(start.cast(), length);
                        text.extend_from_slice((length <= SHORT_WORD_BYTES).then_some(word)?);
                    }
                    ffi::LUA_TNUMBER => text.extend(number::format(ffi::lua_tonumber(state, index), 17).bytes()),
                    _ => return None,
                }
            }
            *end = text.len() as u16;
        }
        Some(ShortWords { text, ends, count: count as usize })
    }
}

impl FromLuaMulti for Words {
    fn from_lua_multi(values: MultiValue, _: &Lua) -> Result<Words> {
        Ok(Words::Other(values))
    }

    unsafe fn from_stack_multi(count: c_int, lua: &RawLua) -> Result<Words> {
        // SAFETY: the binding calls this with `count` values on the stack, and the first attempt leaves them there.
        unsafe {
            match ShortWords::from_stack(count, lua.state()) {
                Some(words) => Ok(Words::Short(words)),
                None => MultiValue::from_stack_multi(count, lua).map(Words::Other),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_come_out_as_they_went_in() {
        let (lua, mut random) = (Lua::new(), fastrand::Rng::with_seed(1));
        let join = lua.create_function(|lua, words: Words| {
            let (is_short, words) = match words {
                Words::Short(words) => (true, words.with_slices(|words| words.join(&b','))),
                Words::Other(values) => {
                    let text = |value| lua.coerce_string(value).unwrap().unwrap().as_bytes().to_vec();
                    (false, values.into_iter().map(text).collect::<Vec<_>>().join(&b','))
                }
            };
            Ok((is_short, lua.create_string(words)?))
        });
        let code = lua.create_registry_value(join.unwrap()).unwrap();
        let source = "local join, keys, arguments = ... return join(#keys + 0.5, unpack(arguments))";
        let run = lua.load(source).into_function().unwrap();
        for _ in 0..500 {
            let longest = [3, SHORT_WORD_BYTES + 100][random.usize(..2)];
            let words: Vec<_> = (0..random.usize(..20)).map(|_| vec![random.u8(..); random.usize(..longest)]).collect();
            let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
            let keys = &words[..words.len() / 2];
            let (is_short, joined) = call_with_lists(&lua, &run, &code, [keys, &words]).unwrap();
            assert_eq!(is_short, words.len() < SHORT_WORDS && words.iter().all(|word| word.len() <= SHORT_WORD_BYTES));
            let first = format!("{}.5", keys.len());
            assert!(joined.as_string().unwrap().as_bytes() == [&[first.as_bytes()], &words[..]].concat().join(&b','));
        }
        lua.set_memory_limit(lua.used_memory() + 100_000).unwrap();
        let too_large = call_with_lists(&lua, &run, &code, [&[], &[&vec![0; 1 << 20]]]);
        assert!(matches!(too_large, Err(mlua::Error::MemoryError(_))));
    }
}
