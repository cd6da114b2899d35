//! Lines and text as an SVG.

pub(crate) const INK: &str = "#1f2328";
pub(crate) const GRID: &str = "#d8dee4";
pub(crate) const BLUE: &str = "#2a78c2";
pub(crate) const ORANGE: &str = "#e0701a";

pub(crate) type Point = (f64, f64);

pub(crate) struct Svg(Vec<String>);

impl Svg {
    /// A white sheet, which stays legible on a dark page.
    pub(crate) fn new(width: f64, height: f64, title: &str) -> Self {
        let (size, title) = (format!(r#"width="{width}" height="{height}""#), escape(title));
        let style =
            format!(r#"font-family="Helvetica, Arial, sans-serif" font-size="12" fill="{INK}""#);
        let frame = format!(r#"xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}""#);
        Self(vec![
            format!(r#"<svg {frame} {size} {style} role="img">"#),
            format!("<title>{title}</title>"),
            format!(r#"<rect {size} fill="white"/>"#),
            format!(r#"<text x="16" y="28" font-size="15" font-weight="bold">{title}</text>"#),
        ])
    }

    pub(crate) fn line(&mut self, points: &[Point], colour: &str, width: f64) {
        let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        let stroke = format!(r#"fill="none" stroke="{colour}" stroke-width="{width}""#);
        self.0.push(format!(r#"<polyline points="{}" {stroke}/>"#, points.join(" ")));
    }

    /// `anchor` is `start`, `middle` or `end`.
    pub(crate) fn text(&mut self, (x, y): Point, anchor: &str, text: &str) {
        let text = escape(text);
        self.0.push(format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{text}</text>"#));
    }

    pub(crate) fn finish(self) -> String {
        self.0.join("\n") + "\n</svg>\n"
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
