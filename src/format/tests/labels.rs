//! What might be data is never dropped in silence, and what might be a label is never read in silence.

use super::*;

const SQUARE: &str = "1 2 / 3 4";

#[test]
fn a_comment_is_the_header_when_one_is_asked_for() {
    for comment in ["# a,b", "#a, b", "## a,b", "# Trial 7\n# a,b\n# ---,---", "# a,b\n# made on a Monday"] {
        check(format!("{comment}\n1,2\n3,4"), Gives(SQUARE));
        check_with("header=true", format!("{comment}\n1,2\n3,4"), Gives(SQUARE));
        check_with("columns=b,a", format!("{comment}\n2,1\n4,3"), Gives(SQUARE));
    }
    check_with("columns=a,b", "# a z b\n1,9,2\n3,9,4", Gives(SQUARE));
    check_with("columns=a,b", "# a,z,b\n1 9 2\n3 9 4", Gives(SQUARE));
    check_with("columns=a,b", "#\ta\tb\n1\t2\n3\t4", Gives(SQUARE));
    check_with("columns=a,b", format!("{}# a,b\n1,2\n3,4", "# licence\n".repeat(300)), Gives(SQUARE));
    check_with("header=true", "# a b\n1,2\n3,4", Warns(SQUARE, &["comment on line 1"]));
    check_with("header=true", "# 1990,1995\n1,2\n3,4", Warns(SQUARE, &["comment on line 1"]));
    check_with("header=true", "# a,b\n0,1\n2,3", Warns("0 1 / 2 3", &["read line 2 as data"]));
    check("#,a,b\n5,1,2\n9,3,4", Warns("5 1 2 / 9 3 4", &["its name is `#`"]));
}

#[test]
fn a_comment_gives_way_to_a_real_header() {
    check_with("header=true", "# a,b\nx,y\n1,2\n3,4", Gives(SQUARE));
    check_with("header=true", "# a,b\n,0,1\n0,1,2\n1,3,4", Warns(SQUARE, &["index"]));
    for start in ["# Sales, net\n1990,1995", "# sensor readings\n0,1", "# one long remark\n0,1"] {
        check_with(
            "header=true",
            format!("{start}\n1,2\n3,4"),
            Warns(SQUARE, &["line 2 is a row of numbers"]),
        );
    }
    check_with("header=true", "# two words\n0 1\n1.5 2.5", Warns("1.5 2.5", &["line 2 is a row of numbers"]));
    check_with("header=true", "# two words\n0 1\n5 1 2\n9 3 4", Warns(SQUARE, &["line 2 is a row", "index"]));
    check_with("header=true", "# Source: us\n0 1\n1 2\n3 4", Warns(SQUARE, &["line 2 is a row of numbers"]));
}

#[test]
fn data_that_is_skipped_as_a_header_is_warned_of() {
    check_with("header=true", "5,6\n7,8", Warns("7 8", &["line 1 is a row of numbers"]));
    check_with("header=true&columns=2-", "a,5,6\nb,7,8", Warns("7 8", &["line 1 is a row of numbers"]));
    check_with("header=true", "id,5\n1,2", Gives("1 2"));
}

#[test]
fn numbers_that_could_be_names_are_warned_of() {
    for (query, file) in [
        ("columns=2-", "region,1990,1995\nnorth,1,2\nsouth,3,4"),
        ("columns=2-", "dose,0.5,0.1\nnorth,1,2\nsouth,3,4"),
        ("columns=2-", "day,30,7\n2024-01-01,1,2\n2024-01-02,3,4"),
        ("columns=2-", ",30,7\n9,1,2\n5,3,4"),
        ("columns=1-2", "2010,1995,region\n1,2,north\n3,4,south"),
        ("", "1990,1995\n1,2\n3,4"),
        ("", "202401,202402\n1,2\n3,4"),
        ("", "400,450,700\n0.1,0.2,0.3"),
        ("", "10,20,30,40\n5,1,7,2\n8,8,0,3"),
    ] {
        let warnings = read_with(file, &options(query)).unwrap().warnings;
        assert!(warnings.iter().any(|warning| warning.contains("line 1 looks like column names")), "{file}");
    }
    check("1,2,3,4\n5,6,7,8\n9,10,11,12", Gives("1 2 3 4 / 5 6 7 8 / 9 10 11 12"));
    check("1990,1995\n1991,1987", Gives("1990 1995 / 1991 1987"));
}

#[test]
fn a_second_header_row_is_skipped_or_warned_of() {
    for file in [",u,u\n,1,2\n0,1,2\n1,3,4", ",u,v\n,1,2\n0,1,2\n1,3,4", ",u,u\n,0.5,0.9\na,1,2\nb,3,4"] {
        check_with("header=true", file, Warns(SQUARE, &["skipped line 2", "index"]));
    }
    check(",1990,1990\n,1,2\n0,1,2\n1,3,4", Warns(SQUARE, &["skipped line 2", "header", "index"]));
    check_with(
        "header=true",
        ",,u,u\n,,a,b\nk,l,,\n1,1,1,2\n1,2,3,4",
        Warns(SQUARE, &["skipped line 1, 3", "columns 1 to 2"]),
    );
    for start in ["g,u,u\nh,5,6", "g,u,v\n,5,6", "g,u,v\nyear,1990,1995", "g,u,v\nh,\"5\",\"6\""] {
        let file = format!("{start}\na,1,2\nb,3,4");
        let warnings = read_with(&file, &options("header=true&columns=2-")).unwrap().warnings;
        assert!(matches!(&warnings[..], [warning] if warning.contains("line 2 could be")), "{file}");
    }
    check_with("header=true", ",u,v\n,5,6\na,1,2", Warns("5 6 / 1 2", &["line 2 could be", "index"]));
    check_with("header=true", "x,y\n0,1\n2,3", Gives("0 1 / 2 3"));
}

#[test]
fn a_row_that_a_hash_hides_is_warned_of() {
    for row in ["#1,5,6", "# of pins,5,6", "#ff0000,5,NA,", " #a,5,6"] {
        for (file, line) in [
            (format!("item,p,q\n{row}\na,1,2\nb,3,4"), "line 2 as a comment"),
            (format!("item,p,q\na,1,2\nb,3,4\n{row}"), "line 4 as a comment"),
        ] {
            check_with("header=true&columns=2-", file, Warns(SQUARE, &[line]));
        }
    }
    let long = format!("item,p\n{}#1,5", "a,1\n".repeat(200));
    assert!(read_with(long, &options("header=true&columns=2")).unwrap().warnings[0].contains("line 202"));
    check("1,2\n#2,9\n3,4", Warns(SQUARE, &["line 2 as a comment"]));
    check_with("header=true&columns=2-", "#item,p\n#1,5\nb,6", Warns("6", &["line 2 as a comment"]));
    check("item,p\n#1,5\n#2,6", Refused("are comments"));
    check_with("header=true&columns=2-", "item,p,q\n\"#1\",1,2\nb,3,4\n#Total,4,6\n# a, b, c", Gives(SQUARE));
    check("1,2\n# 5,6\n3,4", Gives(SQUARE));
}

#[test]
fn row_names_are_skipped_or_warned_of() {
    for file in ["\"1\" 1 2\n\"2\" 3 4", "\"1\",1,2\n\"2\",3,4", "\"1\"\t1\t2\n\"2\"\t3\t4"] {
        check(file, Warns(SQUARE, &["skipped column 1 as an index or row names"]));
        check_with("columns=1-", file, Gives("1 1 2 / 2 3 4"));
    }
    check_with("header=false", "\"a\" 1 2\n\"b\" 3 4", Warns(SQUARE, &["row names"]));
    check_with("header=true", "k,x\n\"5\",1\n\"9\",3", Warns("5 1 / 9 3", &["it alone is in quotes"]));
    check_with("header=true", "id,x\n1,7\n2,8", Warns("1 7 / 2 8", &["it counts the rows"]));
    check("0,0.5\n1,0.25", Warns("0.0 0.5 / 1.0 0.25", &["it counts the rows"]));
    check("a b\n5 1 2\n9 3 4", Warns("5 1 2 / 9 3 4", &["title", "row names"]));
    check("a,b\n5,1,2\n9,3,4", Refused("row names"));
    check_with(
        "header=true",
        ",,q\na,1,2\nb,3,4",
        Warns(SQUARE, &["skipped column 1", "column 2 has no name"]),
    );
    check_with("header=true", ",,p,q\na,x,1,2\nb,y,3,4", Warns(SQUARE, &["columns 1 to 2"]));
    check_with("header=true", ",Unnamed: 0,p,q\n0,0,1,2\n1,1,3,4", Warns(SQUARE, &["columns 1 to 2"]));
    check("My data\n5 1 2\n5 3 4", Warns("5 1 2 / 5 3 4", &["title"]));
}

#[test]
fn matrix_market_without_its_banner_is_no_silent_table() {
    for file in ["% note\n2 2 2\n1 1 5.0\n2 2 7.0", "% a b\n2 2 1\n1 1 5", "2 2 2\n1 1\n2 2", "2 1\n5\n7"] {
        check(file, Refused("without its banner"));
    }
    let file = "3 3 2\n1 1 5\n3 2 7";
    check(file, Warns("3 3 2 / 1 1 5 / 3 2 7", &["without its banner"]));
    check_with("header=false", file, Gives("3 3 2 / 1 1 5 / 3 2 7"));
    check("3 3 2\n1 1 5\n4 2 7", Gives("3 3 2 / 1 1 5 / 4 2 7"));
    let long: String = (1..=500).map(|row| format!("{row} 1 0.5\n")).collect();
    check(format!("%\n500 9 500\n{long}"), Refused("without its banner"));
}

#[test]
fn the_cause_is_named() {
    for entry in ["1+2i", "(1.5e+00-2e-01j)", "2j", "1 + 2im", "(1,2)", "(1.0, -2.0)", "-1-0.5I"] {
        check(format!("{entry}\n{entry}"), Refused("complex number"));
        check(format!("5;{entry}\n6;7"), Refused("complex number"));
        check(format!("[[\"{entry}\"]]"), Refused("complex number"));
    }
    check("1,2\n3,4in", Refused("not a plain number"));
    for file in ["１,２\n３,４", "x,y\n1,2\n3,４．５", "１，２", "[[１]]"] {
        check(file, Refused("full-width digits"));
    }
    let long = "1,2\n".repeat(200);
    for inside in ["1,2\n3,4\n", "1\n2\n", "[[1, 2]]\n", "%%MatrixMarket matrix array real general\n", &long]
    {
        check(format!("Here it is:\n```text\n{inside}```\n"), Refused("line 2: this is a Markdown"));
    }
    check(format!("{long}```"), Refused("line 201: this is a Markdown"));
    for (file, cause) in [
        (&b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 7\n"[..], "Git LFS pointer"),
        (b"MATLAB 7.3 MAT-file, Platform: GLNXA64", "MATLAB workspace in HDF5"),
        (b"ARROW1\0\0\xff\xff\xff\xff", "Arrow"),
        (b"\xff\xff\xff\xff\x78\0\0\0", "Arrow"),
        (b"\x80\x04\x95", "pickle"),
    ] {
        check(file, Refused(cause));
    }
}
