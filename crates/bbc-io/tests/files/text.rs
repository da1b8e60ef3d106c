//! Text as people save it.

use bbc_io::ErrorKind::{Format, Usage};
use bbc_io::{ReadOptions, VectorFiles, read_ids};

use crate::common::*;

const ROWS: [f32; 6] = [0.5, -1.5, 2.0, 3.25, 4.0, 5.5];

#[track_caller]
fn check(contents: impl AsRef<[u8]>) {
    let shown = String::from_utf8_lossy(contents.as_ref()).into_owned();
    let vectors =
        read(Scratch::new().file("a.txt", contents)).unwrap_or_else(|error| panic!("{shown:?}: {error}"));
    assert_eq!((vectors.dim(), vectors.values()), (3, &ROWS[..]), "{shown:?}");
}

#[test]
fn any_separator_decimal_mark_line_end_and_encoding() {
    for (separator, mark) in
        [",", ", ", ";", "\t", "|", " ", "   "].into_iter().flat_map(|s| [(s, "."), (s, ",")])
    {
        if separator.starts_with(',') && mark == "," {
            continue;
        }
        for (end, head) in
            ["\n", "\r\n", "\r", "\n\n"].into_iter().flat_map(|end| [(end, ""), (end, "é_b_c\n")])
        {
            let text = format!("{head}0.5_-1.5_2\n3.25_4_5.5\n");
            let text = text.replace('.', mark).replace('_', separator).replace('\n', end);
            check(&text);
            check(format!("\u{feff}{}", text.trim_end()));
            check(text.chars().map(|letter| letter as u8).collect::<Vec<_>>());
            for text in [format!("\u{feff}{text}"), text] {
                check(text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
                check(text.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>());
            }
        }
    }
}

#[test]
fn titles_labels_and_padding_are_not_coordinates() {
    for text in [
        "Export of 2024\n\nx,y,z\n,,\n0.5,-1.5,2\n\n3.25,4,5.5\n,,\n",
        "sep=;\nMy vectors;;\nx;y;z;\n0,5;-1,5;2;\n3,25;4;5,5;\n",
        "\"0,5\",\"-1,5\",\"2\"\n\"3,25\",\"4\",\"5,5\"\n",
        "5E-1,\u{2212}1.5,+2\n3.25,4.,5.5\u{a0}\n\x1a",
        "id,x,y,z,label\n7,0.5,-1.5,2,\n8,3.25,4,5.5,cat\n",
        ",,x,y,z\n0,1,0.5,-1.5,2\n0,2,3.25,4,5.5\n",
        "id,0,1,2\n7,0.5,-1.5,2\n8,3.25,4,5.5\n",
        "\"x\" \"y\" \"z\"\n\"1\" 0.5 -1.5 2\n\"2\" 3.25 4 5.5\n",
        "# id x y z\n7 0.5 -1.5 2\n8 3.25 4 5.5\n",
        "doc 100,0.5,-1.5,2\ndoc 101,3.25,4,5.5\n",
        "2 3\n0.5 -1.5 2\n3.25 4 5.5\n",
        "2 3\n10 0.5 -1.5 2\n11 3.25 4 5.5\n",
        "10 0.5 -1.5 2\nten 3.25 4 5.5\n",
        "\"\t0.5\t-1.5\t2\nroute 66\t3.25\t4\t5.5\n",
        "a\t0.5 -1.5 2\nb\t3.25 4 5.5\n",
        "7,0.5 -1.5 2\n8,3.25 4 5.5\n",
        "7,[0.5, -1.5, 2]\n8,[3.25, 4, 5.5]\n",
        "v\n\"{0.5,-1.5,2}\"\n\"array([3.25, 4. , 5.5], dtype=float32)\"\n",
    ] {
        check(text);
    }
}

#[test]
fn a_first_row_of_small_integers_is_kept() {
    for (text, values) in [("3 2\n5 6\n7 8", &[3., 2., 5., 6., 7., 8.][..]), ("0,1\n2,3", &[0., 1., 2., 3.])]
    {
        assert_eq!(read(Scratch::new().file("a.txt", text)).unwrap().values(), values);
    }
}

#[test]
fn broken_or_ambiguous_text_is_refused_with_its_place() {
    for (text, words) in [
        ("x,y\n1.5,2\n\n3,oops\n4,5\n", "row 1 (line 4): \"oops\" is not a number"),
        ("oops,2.5,3\n1,2,3\n4,5,6\n", "row 0 (line 1): \"oops\" is not a number"),
        ("1.5 2\n1.x 2\n2.5 3\n", "row 1 (line 2): \"1.x\" is not a number"),
        ("1.5,2,3\n4,,6\n", "row 1 (line 2): a value is missing"),
        ("1.5\n2,3,4\n5,6,7\n", "row 0 (line 1): has 1 values where 3"),
        ("5,2\n3,4\n5,6,7\n", "row 2 (line 3): has 3 fields where 2"),
        ("a 1 2\nb 3 4\nc 5 6 7\n", "row 2 (line 3): has 4 fields where 3"),
        ("a,b,c\n1,2,3,4\n5,6,7,8\n", "line 1: the header has 3 names"),
        ("1.5,x,2\n", "column 1"),
        ("t,v\na,N/A\nb,\"[1,2]\"\n", "row 0 (line 2): the vector is missing"),
        ("t,v\na,\"[1,2]\"\nb,\"[1,2,3]\"\n", "row 1 (line 3): has 3 values where 2"),
        ("t,v\na,[0.1 0.2 ... 0.8 0.9]\n", "printed with \"...\""),
        ("t,v\na,\"[1,2]\"\nb,\"[1,2\n", "line 3: a quote is not closed"),
        ("1,5;2.5\n", "different decimal marks"),
        ("1,234\t5\n2,345\t6\n", "thousands separator"),
        ("1.234;5\n2.345;6\n", "thousands separator"),
        ("0,5;1.234,5\n0,5;2.345,5\n", "row 0 (line 1): \"1.234,5\" is not a number"),
        ("x,y\n0.5,(1.5)\n", "\"(1.5)\" is not a number"),
        ("x,y\n0.5,3 kg\n1.5,4 kg\n2.5,0.5\n", "\"3 kg\" is not a number"),
        ("#DIV/0!,1.5,2\n3,4,5\n6,7,8\n", "row 0 (line 1): \"#DIV/0!\" is not a number"),
        (",1,2,3\n0.5,1,2,3\n0.5,1,2,3\n", "row 0 (line 1): a value is missing"),
        ("t,x\na,1.5\nb,2\nTotal,3.5\n", "row 2 (line 4): the last row is labelled as a total"),
        ("a,1.5\nb,2\nTotal,3.5\n", "row 2 (line 3): the last row is labelled as a total"),
        ("0,1,2,3\n9,8,7,6\n", "may be a header or a vector"),
        ("1.5,1e39\n", "too large for float32"),
        ("just\nsome\nwords\n", "holds no vectors"),
    ] {
        assert_refused(read(Scratch::new().file("a.csv", text)), Format, words);
    }
}

#[test]
fn the_columns_taken_are_reported_and_can_be_chosen() {
    let scratch = Scratch::new();
    let path = scratch.file("a.csv", ",year,e0,e1\n0,1999,0.5,1.5\n");
    let files = VectorFiles::open([&path], &ReadOptions::new()).unwrap();
    assert!(files.notes()[0].contains("coordinates: \"year\", \"e0\", \"e1\"; left out \"\";"));
    assert_eq!(read_with(&path, &ReadOptions::new().column("e*")).unwrap().values(), [0.5, 1.5]);
    assert_refused(read(scratch.file("a.csv", "tags,x,y\n[1 2],0.5,1.5\n")), Usage, "name the column");
}

#[test]
fn json_lines_as_python_writes_them() {
    let read_json = |text: &str| read(Scratch::new().file("a.jsonl", text));
    let text =
        "{\"v\": [0.5, -1.5, 2], \"s\": NaN, \"t\": \"\\\"NaN\"}\r\n\n{\"t\": \"\", \"v\": [3.25, 4, 5.5]}";
    assert_eq!(read_json(text).unwrap().values(), ROWS);
    assert_refused(read_json("{\"v\": [1]}\n{\"v\": [NaN]}"), Format, "row 1 (line 2)");
    assert_refused(read_json("{\"v\": [1]}\n{\"w\": [1]}"), Usage, "several vector columns");
    assert_refused(read_json("{\"v\": [1]}\n{\"w\": 1}"), Format, "row 1 (line 2): has no field \"v\"");
    assert_refused(read_json("{\"v\": [null, 1]}"), Format, "\"null\" is not a number");
    assert_eq!(read_json("[[0.5, -1.5, 2], [3.25, 4, 5.5]]").unwrap().values(), ROWS);
    let quoted = r#"{"vec": ["0.5", "-1.5", "2"]} {"vec": ["3.25", "4", "5.5"]}"#;
    assert_eq!(read_json(quoted).unwrap().values(), ROWS);
    assert_refused(read_json(r#"{"vec": [1]} {"vec": ["3", "4"]}"#), Format, "has 2 values where 1");
}

#[test]
fn ids_in_text() {
    let ids = |text: &str| read_ids(Scratch::new().file("ids.txt", text));
    for text in [
        "0\n1\n2\n9007199254740993\n",
        "0,1,2\n9007199254740993",
        "[0, 1, 2, 9007199254740993]",
        "title,id\ndoc 1,0\ndoc 2,1\ndoc 3,2\ndoc 4,9007199254740993\n",
        "key\r\n0\r\n1.0\r\n2.000000e+00\r\n9007199254740993\r\n",
        ",0\n0,0\n1,1\n2,2\n3,9007199254740993\n",
        "title\tID\na\t0\nb\t1\nc\t2\nd\t9007199254740993\n",
    ] {
        assert_eq!(ids(text).unwrap(), [0, 1, 2, (1 << 53) + 1], "{text:?}");
    }
    assert_refused(ids("0 1\n2 9007199254740993"), Usage, "which of the columns");
    assert_eq!(ids("").unwrap(), [0; 0]);
    assert_eq!(ids("query\trank\tid\n").unwrap(), [0; 0]);
    assert_refused(ids("doc1\ndoc2\n"), Usage, "where integer ids are expected");
    assert_refused(ids("doc1\n"), Usage, "where integer ids are expected");
    assert_refused(ids("12x\n13\n"), Usage, "row 0 (line 1)");
    assert_refused(ids("a,b\n1,2\n"), Usage, "name it \"id\"");
    assert_refused(ids("id\n5\n1.23457E+11\n"), Format, "row 1 (line 3)");
    assert_refused(ids("id\n5\n1.000\n"), Format, "not an exact");
    assert_refused(ids("9223372036854775808"), Format, "not an exact");
}
