#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| sdmm_fuzz::gzip(data));
