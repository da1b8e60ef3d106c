//! Columns of plain lists of floats, which is how nearly all vectors come.
//!
//! Arrow's reader of lists looks at the levels of every value, which takes a third of a read's time. Among lists of one
//! length without nulls, the first level of each tells all.

use std::sync::Arc;

use arrow_array::builder::{LargeListBuilder, PrimitiveBuilder};
use arrow_array::types::{Float32Type, Float64Type};
use arrow_array::{ArrayRef, ArrowPrimitiveType, LargeListArray, PrimitiveArray};
use arrow_buffer::OffsetBuffer;
use arrow_schema::{DataType, Field};
use parquet::column::page::PageIterator;
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{DataType as Stored, DoubleType, FloatType};
use parquet::errors::{ParquetError, Result};
use parquet::schema::types::ColumnDescPtr;

/// Gives a column's next so many rows.
pub(super) type Lists = Box<dyn FnMut(usize) -> Result<ArrayRef> + Send>;

/// `None` for a column of any other type.
pub(super) fn open(column: &DataType, leaf: ColumnDescPtr, groups: Box<dyn PageIterator>) -> Option<Lists> {
    let DataType::List(item) = column else { return None };
    match item.data_type() {
        DataType::Float32 => Some(lists::<FloatType, Float32Type>(leaf, groups)),
        DataType::Float64 => Some(lists::<DoubleType, Float64Type>(leaf, groups)),
        _ => None,
    }
}

fn lists<S: Stored, A: ArrowPrimitiveType<Native = S::T>>(
    leaf: ColumnDescPtr,
    mut groups: Box<dyn PageIterator>,
) -> Lists {
    let (mut group, mut levels) = (None::<ColumnReaderImpl<S>>, Levels::default());
    Box::new(move |rows| {
        let (mut values, mut left) = (Vec::with_capacity(levels.repetition.len()), rows);
        levels.definition.clear();
        levels.repetition.clear();
        loop {
            if let Some(group) = &mut group {
                left -= group
                    .read_records(
                        left,
                        Some(&mut levels.definition),
                        Some(&mut levels.repetition),
                        &mut values,
                    )?
                    .0;
            }
            if left == 0 {
                return Ok(Arc::new(levels.lists_of::<A>(values, rows, &leaf)) as _);
            }
            let pages = groups.next().ok_or_else(|| ParquetError::General("a column ends early".into()))?;
            group = Some(ColumnReaderImpl::new(leaf.clone(), pages?));
        }
    })
}

/// One of each for every value, null, and empty list.
#[derive(Default)]
struct Levels {
    definition: Vec<i16>,
    /// 0 where a row begins.
    repetition: Vec<i16>,
}

impl Levels {
    fn lists_of<A: ArrowPrimitiveType>(
        &self,
        values: Vec<A::Native>,
        rows: usize,
        leaf: &ColumnDescPtr,
    ) -> LargeListArray {
        let len = (values.len() / rows.max(1)).max(1);
        if [values.len(), self.repetition.len()] == [rows * len; 2]
            && self.repetition.iter().step_by(len).all(|&level| level == 0)
        {
            let (item, values) =
                (Field::new_list_field(A::DATA_TYPE, true), PrimitiveArray::<A>::new(values.into(), None));
            return LargeListArray::new(
                item.into(),
                OffsetBuffer::from_repeated_length(len, rows),
                Arc::new(values),
                None,
            );
        }
        let (mut lists, mut values) =
            (LargeListBuilder::new(PrimitiveBuilder::<A>::new()), values.into_iter());
        let (of_item, mut definition) = (leaf.repeated_ancestor_def_level(), self.definition.iter().copied());
        for row in self.repetition.chunk_by(|_, &next| next != 0) {
            let mut is_null = false;
            for level in definition.by_ref().take(row.len()) {
                is_null |= level + 1 < of_item;
                if level >= of_item {
                    lists.values().append_option(if level == leaf.max_def_level() {
                        values.next()
                    } else {
                        None
                    });
                }
            }
            lists.append(!is_null);
        }
        lists.finish()
    }
}
