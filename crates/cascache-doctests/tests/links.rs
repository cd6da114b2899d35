//! Every relative link of the Markdown pages leads somewhere, and so does every mention of a page.

use std::{
    collections::HashSet,
    fs,
    path::{Path, PathBuf},
};

use pulldown_cmark::{BrokenLink, Event, LinkType, Options, Parser, Tag, TagEnd};

#[path = "../src/files.rs"]
mod files;

const GITHUB: Options = Options::ENABLE_TABLES.union(Options::ENABLE_STRIKETHROUGH);

/// The targets of a page's links and images. A reference that is never defined gives its own name.
fn links(page: &str) -> Vec<String> {
    // A bare `[text]` may be plain brackets, but `[text][name]` is meant as a link.
    let undefined = |link: BrokenLink<'_>| {
        let name = link.reference.to_string();
        (link.link_type != LinkType::Shortcut).then(|| (name.into(), "".into()))
    };
    let target = |event| match event {
        Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
            Some(dest_url.into_string())
        }
        _ => None,
    };
    Parser::new_with_broken_link_callback(page, GITHUB, Some(undefined))
        .filter_map(target)
        .collect()
}

/// The anchors that GitHub gives a page's headings.
fn anchors(page: &str) -> HashSet<String> {
    let (mut anchors, mut heading) = (HashSet::new(), String::new());
    for event in Parser::new_ext(page, GITHUB) {
        match event {
            Event::Start(Tag::Heading { .. }) => heading.clear(),
            Event::Text(text) | Event::Code(text) => heading += &text,
            Event::End(TagEnd::Heading(_)) => {
                let mut slug = heading.to_lowercase().replace(' ', "-");
                slug.retain(|letter| letter.is_alphanumeric() || "-_".contains(letter));
                let (mut anchor, mut repeats) = (slug.clone(), 0);
                while !anchors.insert(anchor) {
                    repeats += 1;
                    anchor = format!("{slug}-{repeats}");
                }
            }
            _ => {}
        }
    }
    anchors
}

/// Whether `target`, a path with or without an anchor, exists as seen from `folder`.
fn exists(folder: &Path, target: &str) -> bool {
    match target.split_once('#') {
        None => folder.join(target).exists(),
        Some((file, anchor)) => {
            fs::read_to_string(folder.join(file)).is_ok_and(|page| anchors(&page).contains(anchor))
        }
    }
}

fn broken_links(root: &Path) -> Vec<String> {
    let mut broken = Vec::new();
    for path in files::find(root, &["md"]) {
        let page = root.join(&path);
        let (folder, name) = (page.parent().unwrap(), page.file_name().unwrap().display());
        for link in links(&fs::read_to_string(&page).unwrap()) {
            let target = if link.starts_with('#') { format!("{name}{link}") } else { link.clone() };
            if !link.contains("://") && !exists(folder, &target) {
                broken.push(format!("{}: {link}", path.display()));
            }
        }
    }
    broken
}

/// The pages that `text` names by their path from the root, as rustdoc and error messages do.
fn mentions(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|letter: char| !letter.is_alphanumeric() && !"/._-#".contains(letter));
    let words = words.map(|word| word.trim_start_matches(['.', '/']).trim_end_matches('.'));
    words.filter(|word| {
        let path = word.split_once('#').map_or(*word, |(path, _)| path);
        path.ends_with(".md") && (path.starts_with("docs/") || path.starts_with("crates/"))
    })
}

#[test]
fn every_relative_link_and_anchor_leads_somewhere() {
    let broken = broken_links(&files::root());
    assert!(broken.is_empty(), "these links lead nowhere:\n{}", broken.join("\n"));
}

#[test]
fn every_page_that_is_named_by_its_path_exists() {
    let (root, mut missing) = (files::root(), Vec::new());
    for path in files::find(&root, &["md", "rs", "sql", "lua", "toml"]) {
        let text = fs::read_to_string(root.join(&path)).unwrap();
        let gone = mentions(&text).filter(|page| !exists(&root, page));
        missing.extend(gone.map(|page| format!("{}: {page}", path.display())));
    }
    assert!(missing.is_empty(), "these pages do not exist:\n{}", missing.join("\n"));
}

#[test]
fn the_readme_links_to_every_page_of_the_manual() {
    let root = files::root();
    let readme = links(&fs::read_to_string(root.join("README.md")).unwrap());
    let linked: HashSet<_> = readme.iter().map(PathBuf::from).collect();
    for page in files::find(&root, &["md"]).iter().filter(|page| page.starts_with("docs")) {
        assert!(linked.contains(page), "README.md has no link to {}", page.display());
    }
}

#[test]
fn a_missing_file_heading_image_or_reference_is_found() {
    let root = tempfile::tempdir().unwrap();
    let sound = "# Top\n[a](#top) [b](b.md) [c](b.md#the-put-call-1) [d](https://example.com) [e]";
    let broken = "[a](#end) [b](c.md) [c](b.md#in-code) ![d](d.svg) [e][undefined]";
    let other = "## The `put` call?\n## The put call\n```sh\n# in code\n[f](f.md)\n```";
    fs::write(root.path().join("a.md"), format!("{sound}\n\n| x |\n| - |\n| {broken} |")).unwrap();
    fs::write(root.path().join("b.md"), other).unwrap();

    let expected = ["#end", "c.md", "b.md#in-code", "d.svg", "undefined"];
    assert_eq!(broken_links(root.path()), expected.map(|link| format!("a.md: {link}")));
}

#[test]
fn a_mention_is_found_in_prose_and_in_a_path() {
    let text = r#"See `docs/reads.md#lists`, or docs/redis.md. "/../../docs/watches.md" docs/*.md"#;
    let expected = ["docs/reads.md#lists", "docs/redis.md", "docs/watches.md"];
    assert_eq!(mentions(text).collect::<Vec<_>>(), expected);
}
