//! Lists `config/profiles` for embedding, so that adding a model takes no Rust; and lays out a release for small memory.

use std::fmt::Write as _;
use std::path::Path;
use std::process::Command;
use std::{env, error::Error, fs};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result<()> {
    println!("cargo::rerun-if-changed=config/profiles");
    println!("cargo::rerun-if-changed=.cargo/hot-code.txt");
    let (root, out) = (env::var("CARGO_MANIFEST_DIR")?, env::var("OUT_DIR")?);
    list_profiles(&Path::new(&root).join("config/profiles"), Path::new(&out))?;
    if env::var("PROFILE")? == "release" && env::var("CARGO_CFG_TARGET_OS")? == "linux" {
        lay_out(&Path::new(&root).join(".cargo/hot-code.txt"), Path::new(&out))?;
    }
    Ok(())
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

/// Linux maps a program 64 KiB at a time, so a gateway that runs a fifth of the code would hold most of it, were that
/// fifth not kept together. Packed relocations save the loader from reading a table of another 700 KiB.
fn lay_out(hot: &Path, out: &Path) -> Result<()> {
    let mut script = String::from("SECTIONS { .text.hot : { *(\n");
    for pattern in fs::read_to_string(hot)?.lines() {
        // What plain polling runs comes first, in a group of its own, as each page that a wake-up touches costs time.
        if pattern.is_empty() {
            script += ") *(\n";
            continue;
        }
        // One crate in twenty has a hash of ten characters, not eleven.
        let shorter = pattern.contains("Cs?").then(|| pattern.replacen("Cs?", "Cs", 1));
        for pattern in shorter.as_deref().into_iter().chain([pattern]) {
            writeln!(script, ".text.{pattern} .text.unlikely.{pattern}")?;
        }
    }
    let path = out.join("hot-code.ld");
    fs::write(&path, script + ") } } INSERT BEFORE .text;\n")?;

    let order = format!("-T{}", path.display());
    if links(&order, out)? {
        println!("cargo::rustc-link-arg-bins={order}");
    }
    // Changing the profile's `strip` would change the symbols too.
    println!("cargo::rerun-if-env-changed=KEEP_SYMBOLS");
    if env::var_os("KEEP_SYMBOLS").is_some() {
        println!("cargo::rustc-link-arg-bins=-Wl,--strip-debug");
    }
    // An older loader ignores them and crashes, which only running the result can show.
    let pack = "-Wl,-z,pack-relative-relocs";
    let runs = || Command::new(out.join("probe")).output().is_ok_and(|output| output.status.success());
    if env::var("HOST")? == env::var("TARGET")? && links(pack, out)? && runs() {
        println!("cargo::rustc-link-arg-bins={pack}");
    }
    Ok(())
}

/// Whether this build's linker takes `argument`, as not all do. It leaves an empty program called `probe`.
fn links(argument: &str, out: &Path) -> Result<bool> {
    fs::write(out.join("probe.rs"), "fn main() {}")?;
    let mut rustc = Command::new(env::var("RUSTC")?);
    rustc.arg(out.join("probe.rs")).arg("--out-dir").arg(out).args(["--target", &env::var("TARGET")?]);
    rustc.args(env::var("CARGO_ENCODED_RUSTFLAGS")?.split('\x1f').filter(|flag| !flag.is_empty()));
    rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    Ok(rustc.arg(format!("-Clink-arg={argument}")).output()?.status.success())
}
