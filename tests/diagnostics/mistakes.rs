//! Each mistake with the attribute is one error, at the right token, that says how to fix it.

#[test]
fn mistakes_are_explained() {
    trybuild::TestCases::new().compile_fail("ui/*.rs");
    for file in std::fs::read_dir("ui").unwrap().map(|file| file.unwrap().path()) {
        if file.extension().is_some_and(|extension| extension == "rs") {
            let mistakes =
                std::fs::read_to_string(&file).unwrap().matches("#[cache_on_arguments").count();
            let errors = std::fs::read_to_string(file.with_extension("stderr")).unwrap();
            assert_eq!(
                errors.lines().filter(|line| line.starts_with("error")).count(),
                mistakes,
                "{file:?}"
            );
        }
    }
}
