//! Line charts as SVG: a grid of panels under one legend.

mod scale;

use std::io;

use plotters::coord::Shift;
use plotters::prelude::*;

use self::scale::Scale;

const PANEL_SIZE: (u32, u32) = (440, 330);
const LEGEND_ROW_HEIGHT: i32 = 22;
const FONT: &str = "sans-serif";
/// Okabe and Ito's palette, which colour-blind readers can tell apart, with its yellow darkened; then two more.
const COLOURS: [RGBColor; 10] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(150, 140, 20),
    RGBColor(120, 40, 170),
    RGBColor(120, 70, 30),
];
const GUIDE_COLOUR: RGBColor = RGBColor(130, 130, 130);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<io::Error>>;

/// The name and the scale of an axis. Its range follows the data.
#[derive(Clone, Debug)]
pub struct Axis {
    label: String,
    log: bool,
}

impl Axis {
    /// An axis with even steps.
    pub fn linear(label: impl Into<String>) -> Self {
        Self { label: label.into(), log: false }
    }

    /// A logarithmic axis. Points at or below zero are left out.
    pub fn log(label: impl Into<String>) -> Self {
        Self { label: label.into(), log: true }
    }

    fn can_show(&self, value: f64) -> bool {
        value.is_finite() && (value > 0.0 || !self.log)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Joined,
    Cloud,
    Guide,
}

#[derive(Clone, Debug)]
struct Line {
    label: String,
    kind: Kind,
    points: Vec<(f64, f64)>,
}

/// One chart of a figure.
#[derive(Clone, Debug)]
#[must_use]
pub struct Panel {
    title: String,
    x: Axis,
    y: Axis,
    lines: Vec<Line>,
}

impl Panel {
    /// A chart without lines.
    pub fn new(title: impl Into<String>, x: Axis, y: Axis) -> Self {
        Self { title: title.into(), x, y, lines: Vec::new() }
    }

    /// Appends a marked point to the line called `label`, which has one colour in all panels.
    pub fn point(&mut self, label: &str, x: f64, y: f64) {
        self.extend(label, Kind::Joined, (x, y));
    }

    /// Adds a small dot in the colour of `label`, joined to no other.
    pub fn dot(&mut self, label: &str, x: f64, y: f64) {
        self.extend(label, Kind::Cloud, (x, y));
    }

    /// Adds a grey dashed line to read the others against.
    pub fn guide(&mut self, label: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        points.into_iter().for_each(|point| self.extend(label, Kind::Guide, point));
    }

    fn extend(&mut self, label: &str, kind: Kind, point: (f64, f64)) {
        if !(self.x.can_show(point.0) && self.y.can_show(point.1)) {
            return;
        }
        match self.lines.iter_mut().find(|line| line.label == label) {
            Some(line) => line.points.push(point),
            None => self.lines.push(Line { label: label.to_owned(), kind, points: vec![point] }),
        }
    }

    fn draw(&self, area: &Area<'_>, legend: &[Key<'_>]) -> Drawn {
        let points = || self.lines.iter().flat_map(|line| &line.points);
        let x = Scale::around(points().map(|point| point.0), self.x.log);
        let y = Scale::around(points().map(|point| point.1), self.y.log);
        let mut chart = ChartBuilder::on(area)
            .caption(&self.title, (FONT, 19))
            .margin(10)
            .margin_right(22)
            .x_label_area_size(42)
            .y_label_area_size(68)
            .build_cartesian_2d(x, y)?;
        chart
            .configure_mesh()
            .x_desc(&self.x.label)
            .y_desc(&self.y.label)
            .x_labels(7)
            .y_labels(8)
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style((FONT, 15))
            .axis_desc_style((FONT, 16))
            .draw()?;
        for key in legend {
            for line in self.lines.iter().filter(|line| line.label == key.label) {
                let pixels: Vec<_> = line.points.iter().map(|point| chart.backend_coord(point)).collect();
                let (left, top) = area.get_base_pixel();
                let pixels: Vec<_> = pixels.iter().map(|(x, y)| (x - left, y - top)).collect();
                match line.kind {
                    Kind::Cloud => key.draw_dots(area, &pixels)?,
                    Kind::Joined | Kind::Guide => key.draw(area, &pixels, &pixels)?,
                }
            }
        }
        Ok(())
    }
}

/// An entry of the legend: a label, and how its lines look.
struct Key<'a> {
    label: &'a str,
    /// Which of the measured lines this is; none for a guide.
    number: Option<usize>,
    position: (i32, i32),
}

impl Key<'_> {
    fn draw_dots(&self, area: &Area<'_>, dots: &[(i32, i32)]) -> Drawn {
        let colour = COLOURS[self.number.unwrap_or(0) % COLOURS.len()].mix(0.5);
        dots.iter().try_for_each(|&dot| area.draw(&Circle::new(dot, 2, colour.filled())))
    }

    fn draw(&self, area: &Area<'_>, path: &[(i32, i32)], marks: &[(i32, i32)]) -> Drawn {
        let Some(number) = self.number else {
            return area.draw(&plotters::element::DashedPathElement::new(path.to_vec(), 5, 4, GUIDE_COLOUR));
        };
        let colour = COLOURS[number % COLOURS.len()];
        area.draw(&PathElement::new(path, colour.stroke_width(2)))?;
        // Three shapes and ten colours tell 30 lines apart.
        marks.iter().try_for_each(|&(x, y)| match number % 3 {
            0 => area.draw(&Circle::new((x, y), 4, colour.filled())),
            1 => area.draw(&Rectangle::new([(x - 3, y - 3), (x + 4, y + 4)], colour.filled())),
            _ => area.draw(&TriangleMarker::new((x, y), 5, colour.filled())),
        })
    }
}

/// Gives each label a look, and a place in rows of `width` pixels.
fn lay_out_legend(panels: &[Panel], width: i32) -> Vec<Key<'_>> {
    const LEFT: i32 = 24;
    let mut keys: Vec<Key<'_>> = Vec::new();
    let (mut x, mut y) = (LEFT, LEGEND_ROW_HEIGHT * 3 / 4);
    for line in panels.iter().flat_map(|panel| &panel.lines) {
        if keys.iter().any(|key| key.label == line.label) {
            continue;
        }
        let key_width = 52 + 7 * line.label.chars().count() as i32;
        if x > LEFT && x + key_width > width {
            (x, y) = (LEFT, y + LEGEND_ROW_HEIGHT);
        }
        let number = (line.kind != Kind::Guide).then(|| keys.iter().filter_map(|key| key.number).count());
        keys.push(Key { label: &line.label, number, position: (x, y) });
        x += key_width;
    }
    keys
}

/// Draws `panels` in even rows of at most `columns`, and returns the SVG text.
pub fn svg(panels: &[Panel], columns: usize) -> io::Result<String> {
    let rows = panels.len().div_ceil(columns.max(1)).max(1);
    let columns = panels.len().div_ceil(rows).max(1);
    let width = PANEL_SIZE.0 * columns as u32;
    let legend = lay_out_legend(panels, width as i32);
    let legend_height = legend.last().map_or(0, |key| key.position.1 + LEGEND_ROW_HEIGHT / 2);
    let size = (width, legend_height as u32 + PANEL_SIZE.1 * rows as u32);

    let draw = |figure: Area<'_>| {
        figure.fill(&WHITE)?;
        for key in &legend {
            let (x, y) = key.position;
            key.draw(&figure, &[(x, y), (x + 26, y)], &[(x + 13, y)])?;
            figure.draw(&Text::new(key.label, (x + 32, y - 5), (FONT, 16)))?;
        }
        let areas = figure.margin(legend_height, 0, 0, 0).split_evenly((rows, columns));
        panels.iter().zip(&areas).try_for_each(|(panel, area)| panel.draw(area, &legend))?;
        figure.present()
    };
    let mut text = String::new();
    draw(SVGBackend::with_string(&mut text, size).into_drawing_area()).map_err(io::Error::other)?;
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn texts(panel: Panel) -> Vec<String> {
        let svg = svg(&[panel], 1).unwrap();
        let lines: Vec<&str> = svg.lines().collect();
        lines.windows(2).filter(|pair| pair[1] == "</text>").map(|pair| pair[0].to_owned()).collect()
    }

    #[test]
    fn a_log_axis_has_round_ticks_and_skips_what_it_cannot_show() {
        let mut panel = Panel::new("title", Axis::linear("x"), Axis::log("y"));
        for (x, y) in [(0.1, 500.0), (0.2, 0.0), (f64::NAN, 1.0), (0.4, 20_000.0)] {
            panel.point("a < b", x, y);
        }
        let texts = texts(panel);
        for expected in ["title", "a &lt; b", "0.3", "500", "2,000", "20,000"] {
            assert!(texts.iter().any(|text| text == expected), "{expected} is not in {texts:?}");
        }
    }

    #[test]
    fn one_point_or_none_still_gets_axes() {
        let mut panel = Panel::new("title", Axis::linear("x"), Axis::log("y"));
        assert!(texts(panel.clone()).contains(&"10".to_owned()));
        panel.point("line", 0.0, 3.0);
        assert!(texts(panel).contains(&"3".to_owned()));
    }
}
