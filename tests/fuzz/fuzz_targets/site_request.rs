#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    stripefs_decoders::SITE_REQUEST.check(input);
});
