//! The order of the crate's modules.

use std::{fs, path::Path};

/// The modules in the order in which `lib.rs` lists them.
fn modules(source: &Path) -> Vec<String> {
    let lib = fs::read_to_string(source.join("lib.rs")).unwrap();
    let names = lib.lines().filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';'));
    names.map(str::to_owned).collect()
}

/// The text of a module's files without their comments.
fn code(path: &Path) -> String {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().map(|file| code(&file.unwrap().path())).collect();
    }
    let text = fs::read_to_string(path.with_extension("rs")).unwrap_or_default();
    text.lines().filter(|line| !line.trim_start().starts_with("//")).collect()
}

/// The first name of each path that starts with `crate::`, and of each in a list that does.
fn imports(code: &str) -> Vec<&str> {
    let mut names = Vec::new();
    for path in code.split("crate::").skip(1) {
        let (mut starts, mut depth) = (vec![0], 0);
        for (at, letter) in path.char_indices().take_while(|_| path.starts_with('{')) {
            depth += i32::from(letter == '{') - i32::from(letter == '}');
            match (depth, letter) {
                (0, _) => break,
                (1, '{' | ',') => starts.push(at + 1),
                _ => {}
            }
        }
        let is_break = |letter: char| !letter.is_alphanumeric() && letter != '_';
        names.extend(starts.into_iter().filter_map(|at| path[at..].trim().split(is_break).next()));
    }
    names.retain(|name| !name.is_empty());
    names
}

#[test]
fn no_module_imports_one_that_is_listed_after_it() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let modules = modules(&source);
    assert!(imports(&code(&source.join("follow"))).contains(&"watch"));
    for (at, module) in modules.iter().enumerate() {
        for import in imports(&code(&source.join(module))) {
            assert!(modules[..=at].iter().any(|it| it == import), "{module} imports {import}");
        }
    }
}
