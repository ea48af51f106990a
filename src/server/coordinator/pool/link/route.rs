//! What a worker is asked to do with a share.

use reqwest::Method;

use crate::{
    engine::hosted::ShareName,
    math::field::{Modulus, Shape},
    protocol::wire,
};

pub(crate) enum Route {
    Multiply,
    /// Hold its left side under this name.
    Hold(ShareName),
    /// Multiply these held shares, one above the other, or their transpose, by its right side. The product has
    /// that many rows.
    MultiplyHeld {
        names: Vec<ShareName>,
        is_transposed: bool,
        rows: usize,
    },
}

impl Route {
    /// The method, the path, and the words that open the body. One share is asked for in the way that every
    /// worker knows.
    pub(super) fn opening(&self, installation: &str, p: Modulus, shape: Shape) -> (Method, String, Vec<u32>) {
        let [prime, rows, inner, cols] = wire::Header { p, shape }.words();
        let text = |name: &ShareName| name.text(installation);
        match self {
            Self::Multiply => (Method::POST, wire::MULTIPLY_PATH.into(), vec![prime, rows, inner, cols]),
            Self::Hold(name) => (Method::PUT, wire::share_path(&text(name)), vec![prime, rows, inner]),
            Self::MultiplyHeld { names, is_transposed: false, .. } if names.len() == 1 => {
                (Method::POST, wire::share_multiply_path(&text(&names[0])), vec![prime, inner, cols])
            }
            Self::MultiplyHeld { names, is_transposed, .. } => {
                let path = if *is_transposed { wire::TRANSPOSED_STACK_PATH } else { wire::STACK_PATH };
                let right = wire::MatrixHeader { p, rows: shape.inner, cols: shape.cols };
                (
                    Method::POST,
                    path.into(),
                    wire::StackHeader::opening(right, &Vec::from_iter(names.iter().map(text))),
                )
            }
        }
    }

    /// The part of a share that travels: no rows without the left side, and no columns without the right.
    pub(super) fn sent(&self, share: Shape) -> Shape {
        match self {
            Self::Multiply => share,
            Self::Hold(_) => Shape { cols: 0, ..share },
            Self::MultiplyHeld { .. } => Shape { rows: 0, ..share },
        }
    }

    /// The product that the worker is to give, and whether it holds the left side already.
    pub(super) fn product(&self, share: Shape) -> Option<(Shape, bool)> {
        match *self {
            Self::Multiply => Some((share, false)),
            Self::Hold(_) => None,
            Self::MultiplyHeld { rows, .. } => Some((Shape { rows, ..share }, true)),
        }
    }

    pub(crate) fn bytes_exchanged(&self, share: Shape) -> u64 {
        self.sent(share).operand_bytes() + self.product(share).map_or(0, |(shape, _)| shape.product_bytes())
    }
}
