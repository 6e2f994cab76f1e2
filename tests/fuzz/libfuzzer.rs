//! What libFuzzer calls. `FUZZ_TARGET` names the target, and its seeds are written to the folder `FUZZ_CORPUS`.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use super::Target;

/// In CPU time, which unlike libFuzzer's own timeout does not depend on how busy the machine is.
const TIME_PER_INPUT: Duration = Duration::from_secs(2);

static TARGET: LazyLock<&Target> = LazyLock::new(|| Target::named(&std::env::var("FUZZ_TARGET").unwrap()));

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap()
}

// SAFETY: nothing else in the program has this name.
#[unsafe(no_mangle)]
extern "C" fn LLVMFuzzerInitialize(_count: *mut c_int, _arguments: *mut c_void) -> c_int {
    // The Lua binding would catch a panic in a native function.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let corpus = PathBuf::from(std::env::var_os("FUZZ_CORPUS").unwrap());
    for (number, seed) in TARGET.seeds().enumerate() {
        std::fs::write(corpus.join(format!("seed-{number}")), seed).unwrap();
    }
    0
}

// SAFETY: nothing else in the program has this name.
#[unsafe(no_mangle)]
unsafe extern "C" fn LLVMFuzzerTestOneInput(bytes: *const u8, length: usize) -> c_int {
    // SAFETY: libFuzzer passes a buffer of this length, never null, that outlives the call.
    let input = unsafe { std::slice::from_raw_parts(bytes, length) };
    let began = cpu_time();
    TARGET.run(input);
    assert!(cpu_time() - began < TIME_PER_INPUT, "the input is too slow");
    0
}
