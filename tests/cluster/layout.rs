//! The rules of the layout that the compiler does not keep.

use std::{fs, path::Path};

use walkdir::WalkDir;

/// Every replica must compute the same, so these wait for nothing and read no clock.
#[test]
fn the_ring_placement_and_the_state_machine_use_no_runtime() {
    const PURE: [&str; 3] = [
        "common/ring",
        "common/placement",
        "metaserver/bucket/src/namespace",
    ];
    const RUNTIME: [&str; 6] = [
        "tokio",
        "futures",
        "async fn",
        ".await",
        "std::thread",
        "::now()",
    ];
    for folder in PURE {
        let entries = WalkDir::new(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder));
        let files = entries.into_iter().map(|entry| entry.unwrap().into_path());
        for file in files.filter(|path| path.is_file()) {
            let text = fs::read_to_string(&file).unwrap();
            let found = RUNTIME.iter().find(|&word| text.contains(word));
            assert_eq!(found, None, "{}", file.display());
        }
    }
}
