//! SQL that is kept in files.

/// The text of a `.sql` file without its opening comment, with each `{name}` filled in. What is
/// filled in is not searched again, so it may hold any text.
pub(crate) fn render(template: &str, values: &[(&str, &str)]) -> String {
    let comment = template.split_inclusive('\n').take_while(|line| line.starts_with("--"));
    let mut pieces = template[comment.map(str::len).sum()..].split('{');
    let mut sql = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let fill = |(name, value): &(&str, &str)| {
            Some([*value, piece.strip_prefix(name)?.strip_prefix('}')?].concat())
        };
        sql += &values.iter().find_map(fill).unwrap_or_else(|| format!("{{{piece}"));
    }
    sql
}
