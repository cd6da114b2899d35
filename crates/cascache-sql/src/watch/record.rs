//! What a rule says about itself, in the text of its function or of a trigger.
//!
//! The listing and the catalog check read this record. It is part of the schema, so it outlives a
//! test cleaner that empties every table, and comes along in a dump of the schema alone.

use super::{
    rule::{Field, Rule, Updates},
    table::Table,
};

impl Rule {
    /// The record, as JSON on one line and with no `'`, so that any comment or literal can hold it.
    pub(crate) fn record(&self, table: &Table) -> String {
        // A column that only expressions read may have any type.
        let column = |name: &str| {
            let is_plain = |field: &Field| matches!(field, Field::Column(it) if it == name);
            let column = table.column(name).ok().filter(|_| self.fields.iter().any(is_plain));
            let spelling = column.and_then(|column| Some((column.spelling?, column.is_array)));
            let spelling = spelling.map_or("null".to_owned(), |(spelling, is_array)| {
                string(&format!("{}{}", spelling.name(), if is_array { "[]" } else { "" }))
            });
            format!("{}: {spelling}", string(name))
        };
        let columns: Vec<_> = self.key_columns().into_iter().map(column).collect();
        let mut members = vec![
            ("schema", string(&table.schema)),
            ("table", string(&table.name)),
            ("cache", string(&self.namespace)),
            ("kind", string(self.kind.name())),
            ("template", string(&self.template)),
            ("columns", format!("{{{}}}", columns.join(", "))),
        ];
        match &self.updates {
            Updates::All => {}
            Updates::ThatChange => members.push(("updates", string("that change the row"))),
            Updates::OfColumns(_) => {
                let counted = self.counted_columns();
                members.push(("updates", string(&format!("that change ({})", counted.join(", ")))));
                let counted: Vec<_> = counted.into_iter().map(string).collect();
                members.push(("counted", format!("[{}]", counted.join(", "))));
            }
        }
        if self.is_exact {
            members.push(("exact", "true".to_owned()));
        }
        let members: Vec<_> =
            members.iter().map(|(key, json)| format!("\"{key}\": {json}")).collect();
        format!("{{{}}}", members.join(", "))
    }
}

fn string(text: &str) -> String {
    let escape = |letter: char| match letter {
        '\0'..' ' | '"' | '\'' | '\\' => format!("\\u{:04x}", u32::from(letter)),
        _ => letter.to_string(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}
