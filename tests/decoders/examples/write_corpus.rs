//! Writes each check's samples where its fuzz target looks for inputs to start from.

use std::path::Path;
use std::{fs, io};

fn main() -> io::Result<()> {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fuzz/corpus");
    for decoder in stripefs_decoders::ALL {
        let folder = corpus.join(decoder.name());
        fs::create_dir_all(&folder)?;
        for (number, sample) in (decoder.samples)().into_iter().enumerate() {
            fs::write(folder.join(format!("sample-{number}")), sample)?;
        }
    }
    Ok(())
}
