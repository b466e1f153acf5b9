//! Lets an `#[instrument]` below the attribute see the arguments as they were written.
//!
//! A cached function needs each argument whole, under a name. So the patterns stay until
//! `instrument` has read them, and a second attribute then puts the names in their place:
//!
//! ```text
//! #[instrument] #[name_arguments((arg0: Path<u64>) { let Path(id) = &arg0; })] async fn f(Path(id): Path<u64>)
//! ```

use proc_macro2::{TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::parse::{Parse, ParseStream, Parser};
use syn::{Block, FnArg, ItemFn, Meta, Result, Signature, Token, parenthesized};

use super::{call, private};
use crate::function::{Function, Kind};

/// The function's signature, and the second attribute if that still has patterns.
pub(super) fn signature(function: &Function) -> (Option<TokenStream>, Signature) {
    let mut signature = function.plain_signature();
    let has_patterns = function.arguments.iter().any(|it| matches!(it.kind, Kind::Pattern(..)));
    let Some(instrument) = function.instrument().filter(|_| has_patterns) else {
        return (None, signature);
    };
    let named = std::mem::replace(&mut signature.inputs, function.item.sig.inputs.clone());
    let (private, borrows) = (private(function), call::borrow_patterns(function));
    let clones = call::clone_pattern_bindings(function, &without_skip(&instrument.meta));
    (Some(quote!(#[#private::name_arguments((#named) { #borrows #clones })])), signature)
}

/// The attribute's arguments, less the names that it leaves out.
fn without_skip(meta: &Meta) -> TokenStream {
    let Meta::List(list) = meta else { return TokenStream::new() };
    let mut follows_skip = false;
    let is_kept = |token: &TokenTree| {
        !std::mem::replace(
            &mut follows_skip,
            matches!(token, TokenTree::Ident(name) if name == "skip"),
        )
    };
    list.tokens.clone().into_iter().filter(is_kept).collect()
}

pub(crate) fn name_arguments(arguments: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let mut item: ItemFn = syn::parse2(item)?;
    let apply = |input: ParseStream<'_>| {
        let named;
        parenthesized!(named in input);
        item.sig.inputs = named.parse_terminated(FnArg::parse, Token![,])?;
        item.block.stmts.splice(..0, input.parse::<Block>()?.stmts);
        Ok(())
    };
    apply.parse2(arguments)?;
    Ok(item.into_token_stream())
}
