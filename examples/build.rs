//! Makes a documented item of every page of the manual, so that `cargo test` runs its Rust blocks.

use std::{env, fmt::Write, fs, path::Path};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let root = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("..");
    println!("cargo::rerun-if-changed=../docs");
    let mut pages = vec![root.join("README.md")];
    for entry in fs::read_dir(root.join("docs"))? {
        pages.push(entry?.path());
    }
    let mut items = String::new();
    for page in pages.iter().filter(|page| page.extension().is_some_and(|it| it == "md")) {
        let name = page.file_stem().unwrap_or_default().to_string_lossy().to_lowercase();
        if ["kafka", "nats", "rabbitmq", "redis", "sqs"].contains(&&*name) {
            writeln!(items, "#[cfg(feature = {name:?})]")?;
        }
        if name == "brokers" {
            writeln!(
                items,
                r#"#[cfg(all(feature = "kafka", feature = "rabbitmq", feature = "sqs"))]"#
            )?;
        }
        writeln!(items, "#[doc = include_str!({page:?})] mod {} {{}}", name.replace('-', "_"))?;
    }
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("manual.rs"), items)?)
}
