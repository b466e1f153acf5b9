//! Lets an `#[instrument]` below the attribute see the arguments as they were written.
//!
//! A cached function needs each argument whole, under a name. So the patterns stay until
//! `instrument` has read them, and a second attribute then puts the names in their place:
//!
//! ```text
//! #[instrument] #[name_arguments((mut arg0) { let Path(id) = &mut arg0; })] async fn f(Path(id): Path<u64>)
//! ```

use proc_macro2::{TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::parse::{ParseStream, Parser};
use syn::{Block, Expr, FnArg, ItemFn, Meta, Pat, Result, Signature, Stmt, Token, parenthesized};

use super::{call, private};
use crate::function::{Function, Kind};

/// The function's signature, and the second attribute if that still has patterns.
pub(super) fn signature(function: &Function) -> (Option<TokenStream>, Signature) {
    let mut signature = function.signature_without_patterns();
    let Some(instrument) = function.instrument() else { return (None, signature) };
    let (mut names, mut borrows) = (Vec::new(), TokenStream::new());
    for (input, argument) in signature.inputs.iter_mut().zip(&function.arguments) {
        let (FnArg::Typed(input), name) = (input, &argument.name) else { continue };
        let Kind::Pattern(written, borrowing) = &argument.kind else {
            names.push(quote!(#name));
            continue;
        };
        *input.pat = written.clone();
        // A shared reference would cost the future its `Send` for an argument that is not `Sync`.
        let (mutability, borrow) =
            if borrowing.explicit { (None, None) } else { (Some(quote!(mut)), Some(quote!(&mut))) };
        let (cfg, pattern) = (argument.cfg(), &borrowing.pattern);
        names.push(quote!(#mutability #name));
        borrows.extend(quote!(#cfg #[allow(unused_variables, clippy::all, clippy::pedantic)] let #pattern = #borrow #name;));
    }
    let clones = call::clone_pattern_bindings(function, &without_skip(&instrument.meta));
    let private = private(function);
    let attribute = quote!(#[#private::name_arguments((#(#names),*) { #borrows #clones })]);
    ((!borrows.is_empty()).then_some(attribute), signature)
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
    let parser = |input: ParseStream<'_>| {
        let names;
        parenthesized!(names in input);
        Ok((names.parse_terminated(Pat::parse_single, Token![,])?, input.parse::<Block>()?))
    };
    let ((names, borrows), mut item) = (parser.parse2(arguments)?, syn::parse2::<ItemFn>(item)?);
    let typed = item.sig.inputs.iter_mut().filter_map(|input| match input {
        FnArg::Typed(typed) => Some(typed),
        FnArg::Receiver(_) => None,
    });
    typed.zip(names).for_each(|(input, name)| *input.pat = name);
    match boxed_future(&mut item.block).filter(|_| item.sig.asyncness.is_none()) {
        Some(block) => block.stmts.splice(..0, borrows.stmts),
        None => item.block.stmts.splice(..0, borrows.stmts),
    };
    Ok(item.into_token_stream())
}

/// The inside of a closing `Box::pin(async move { … })`, which is where `instrument` makes its span.
fn boxed_future(body: &mut Block) -> Option<&mut Block> {
    let Stmt::Expr(Expr::Call(call), None) = body.stmts.last_mut()? else { return None };
    let Expr::Async(future) = call.args.first_mut()? else { return None };
    Some(&mut future.block)
}
