//! Lists `config/profiles` for embedding, so that adding a model takes no Rust.

use std::fmt::Write as _;
use std::path::Path;
use std::{env, error::Error, fs};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result<()> {
    println!("cargo::rerun-if-changed=config/profiles");
    let root = Path::new(&env::var("CARGO_MANIFEST_DIR")?).join("config/profiles");
    list_profiles(&root, Path::new(&env::var("OUT_DIR")?))
}

fn list_profiles(root: &Path, out: &Path) -> Result<()> {
    let mut files = Vec::new();
    for folder in ["", "parts/"] {
        for entry in fs::read_dir(root.join(folder))? {
            let path = entry?.path();
            if let Some(stem) = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".toml")) {
                files.push((format!("{folder}{stem}"), path));
            }
        }
    }
    files.sort();
    let mut list = String::from("&[");
    for (name, path) in files {
        write!(list, "({name:?}, include_str!({path:?})),")?;
    }
    Ok(fs::write(out.join("profiles.rs"), list + "]")?)
}
