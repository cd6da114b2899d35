//! Which texts a trigger can write for a column.

/// The shape of a column's values as parts of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    Any,
    Integer,
    Uuid,
    Boolean,
    Date,
    Bytes,
    /// A blob on SQLite, where sqlx stores a UUID as one.
    BytesOrUuid,
}

impl Form {
    /// That of a type which is neither a domain nor an array.
    pub(crate) fn on_postgres(type_name: &str) -> Self {
        match type_name {
            "smallint" | "integer" | "bigint" => Self::Integer,
            "uuid" => Self::Uuid,
            "boolean" => Self::Boolean,
            "date" => Self::Date,
            "bytea" => Self::Bytes,
            _ => Self::Any,
        }
    }

    /// SQLite compares a key with a column as a number if the declared type has `INT` in it.
    pub(crate) fn on_sqlite(declared: &str) -> Self {
        let declared = declared.to_uppercase();
        let forms = [
            ("INT", Self::Integer),
            ("UUID", Self::Uuid),
            ("BLOB", Self::BytesOrUuid),
            ("BOOL", Self::Boolean),
        ];
        forms.iter().find(|(word, _)| declared.contains(word)).map_or(Self::Any, |it| it.1)
    }

    /// Whether a trigger would write this very text. The database may take others for the same
    /// value, such as `007` for `7`, but no change would ever name them.
    pub(crate) fn admits(self, text: &str) -> bool {
        let is_hex = |digit: u8| matches!(digit, b'0'..=b'9' | b'a'..=b'f');
        let fits = |pattern: &[u8]| {
            let fits = |(letter, wanted): (u8, &u8)| match wanted {
                b'x' => is_hex(letter),
                b'9' => letter.is_ascii_digit(),
                _ => letter == *wanted,
            };
            text.len() == pattern.len() && text.bytes().zip(pattern).all(fits)
        };
        match self {
            Self::Any => true,
            Self::Integer => {
                let digits = text.strip_prefix('-').unwrap_or(text);
                text == "0" || (!digits.starts_with(['0', '+']) && text.parse::<i64>().is_ok())
            }
            Self::Uuid => fits(b"xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx"),
            Self::Boolean => matches!(text, "true" | "false"),
            Self::Date => fits(b"9999-99-99"),
            Self::Bytes => text.len().is_multiple_of(2) && text.bytes().all(is_hex),
            Self::BytesOrUuid => Self::Bytes.admits(text) || Self::Uuid.admits(text),
        }
    }

    /// How a key must spell it.
    pub(crate) fn hint(self) -> &'static str {
        match self {
            Self::Any => "any text",
            Self::Integer => "an integer in decimal, with no plus sign or leading zero",
            Self::Uuid => "a UUID in lower case, with hyphens",
            Self::Boolean => "true or false",
            Self::Date => "a date like 2024-02-29",
            Self::Bytes | Self::BytesOrUuid => "bytes in lower-case hexadecimal",
        }
    }
}
