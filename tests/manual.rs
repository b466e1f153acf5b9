//! The manual's links lead somewhere, and users' pages need no word from the architecture.

use std::fs;
use std::path::{Path, PathBuf};

fn pages() -> Vec<(PathBuf, String)> {
    let files = [".", "docs"].into_iter().flat_map(|it| fs::read_dir(it).unwrap());
    let paths = files.map(|file| file.unwrap().path());
    let pages = paths.filter(|path| path.extension().is_some_and(|it| it == "md"));
    pages.map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

fn has_heading(page: &Path, anchor: &str) -> bool {
    let as_anchor = |heading: &str| {
        let title = heading.trim_start_matches(['#', ' ']);
        let kept = title.chars().filter(|c| c.is_alphanumeric() || " -_".contains(*c));
        String::from_iter(kept).to_lowercase().replace(' ', "-")
    };
    let text = fs::read_to_string(page).unwrap();
    text.lines().any(|line| line.starts_with('#') && as_anchor(line) == anchor)
}

#[test]
fn every_link_leads_somewhere() {
    let (mut links, mut broken) = (0, Vec::new());
    for (page, text) in pages() {
        let targets = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for target in targets.filter(|it| !it.contains("://")) {
            let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
            let file = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            if !(file.exists() && (anchor.is_empty() || has_heading(&file, anchor))) {
                broken.push(format!("{}: {target}", page.display()));
            }
            links += 1;
        }
    }
    assert!(broken.is_empty() && links > 50, "{broken:#?} of {links}");
}

#[test]
fn only_contributors_pages_have_the_architectures_words() {
    let words = [
        "flight",
        "go round",
        "goes round",
        "rider",
        "carrier",
        "entryless",
        "fence",
        "commit",
        "follower",
    ];
    let has_any = |text: &str| {
        let text = Vec::from_iter(text.split_whitespace()).join(" ").to_lowercase();
        words.iter().any(|word| text.contains(&format!(" {word}")))
    };
    let pages = pages();
    let with_any = pages.iter().filter(|(_, text)| has_any(text));
    let mut names = Vec::from_iter(with_any.map(|(page, _)| page.file_name().unwrap()));
    names.sort();
    assert_eq!(names, ["CONTRIBUTING.md", "architecture.md", "formats.md"]);
}
