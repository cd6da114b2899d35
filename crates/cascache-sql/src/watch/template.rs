//! Text with `{names}` in it.

/// A part of a template.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Piece {
    Text(String),
    Name(String),
}

impl Piece {
    pub(crate) fn name(&self) -> Option<&str> {
        match self {
            Self::Text(_) => None,
            Self::Name(name) => Some(name),
        }
    }
}

/// Splits a template, or says what is wrong with it. `{{` and `}}` stand for braces.
pub(super) fn parse(template: &str) -> Result<Vec<Piece>, &'static str> {
    if template.is_empty() {
        return Err("is empty");
    }
    let mut pieces = Vec::new();
    let mut letters = template.chars().peekable();
    while let Some(letter) = letters.next() {
        let is_syntax = matches!(letter, '{' | '}') && letters.next_if_eq(&letter).is_none();
        match (letter, pieces.last_mut()) {
            ('}', _) if is_syntax => {
                return Err("has a } that closes nothing: write }} for a brace");
            }
            ('{', _) if is_syntax => {
                let is_plain = |letter: &char| !matches!(letter, '{' | '}');
                let name: String = std::iter::from_fn(|| letters.next_if(is_plain)).collect();
                if letters.next() != Some('}') {
                    return Err("has a { that is not closed: write {{ for a brace");
                }
                if name.is_empty() {
                    return Err("has {} with no name: write a column's, like {id}");
                }
                pieces.push(Piece::Name(name));
            }
            (_, Some(Piece::Text(text))) => text.push(letter),
            _ => pieces.push(Piece::Text(letter.into())),
        }
    }
    Ok(pieces)
}
