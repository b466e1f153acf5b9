//! The annotated function, taken apart.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, format_ident, quote};
use syn::ext::IdentExt;
use syn::visit_mut::VisitMut;
use syn::{
    Attribute, Block, Expr, FnArg, GenericArgument, GenericParam, Ident, ItemFn, Pat,
    PathArguments, ReceiverKind, ReturnType, Signature, Stmt, Type, TypeParamBound, parse_quote,
};

use crate::parse::{Companions, Options};
use crate::precedence::Ungroup;
use crate::syntax::{Borrowing, arguments_of, bare, hidden, mentions};

pub(crate) struct Function {
    pub(crate) item: ItemFn,
    /// Of its tokens as they were given.
    pub(crate) digest: u32,
    pub(crate) options: Options,
    pub(crate) arguments: Vec<Argument>,
    /// What awaiting a call gives.
    pub(crate) output: Type,
    /// The inside of `Box::pin(async move { … })`, which is what `#[async_trait]` makes of a body.
    pub(crate) boxed_body: Option<Block>,
    /// It is in an `impl` block or a trait.
    pub(crate) is_method: bool,
}

pub(crate) struct Argument {
    /// `self`, the user's name, or one made up for a pattern.
    pub(crate) name: Ident,
    pub(crate) ty: Type,
    pub(crate) attrs: Vec<Attribute>,
    pub(crate) kind: Kind,
}

pub(crate) enum Kind {
    Receiver,
    Named(Pat),
    /// As written, and as it borrows.
    Pattern(Pat, Box<Borrowing>),
}

impl Argument {
    fn new(at: usize, input: &FnArg) -> Self {
        match input {
            FnArg::Receiver(receiver) => {
                let ty = match &receiver.kind {
                    ReceiverKind::Reference(_, lifetime, mutability) => {
                        parse_quote!(&#lifetime #mutability Self)
                    }
                    ReceiverKind::Typed(_, ty) => (**ty).clone(),
                    _ => parse_quote!(Self),
                };
                let name = Ident::new("self", receiver.self_token.span);
                Self { name, ty, attrs: Vec::new(), kind: Kind::Receiver }
            }
            FnArg::Typed(typed) => {
                let (pattern, borrowing) = ((*typed.pat).clone(), Borrowing::of(&typed.pat));
                let (name, kind) = match (&pattern, &borrowing.bindings[..]) {
                    (Pat::Ident(_), [name]) => (name.clone(), Kind::Named(pattern)),
                    _ => (hidden(&format!("arg{at}")), Kind::Pattern(pattern, borrowing.into())),
                };
                Self { name, ty: (*typed.ty).clone(), attrs: typed.attrs.clone(), kind }
            }
        }
    }

    /// The names that options know this argument by.
    pub(crate) fn bindings(&self) -> &[Ident] {
        match &self.kind {
            Kind::Pattern(_, borrowing) => &borrowing.bindings,
            _ => std::slice::from_ref(&self.name),
        }
    }

    pub(crate) fn is_named_in(&self, tokens: &impl ToTokens) -> bool {
        self.bindings().iter().any(|name| mentions(tokens, name))
    }

    /// Its `#[cfg]` attributes, for every statement that uses it.
    pub(crate) fn cfg(&self) -> TokenStream {
        let cfgs = self.attrs.iter().filter(|attr| attr.path().is_ident("cfg"));
        quote!(#(#cfgs)*)
    }
}

impl Function {
    pub(crate) fn new(mut item: ItemFn, options: Options) -> Self {
        let digest = digest(&item);
        Ungroup.visit_item_fn_mut(&mut item);
        let arguments = item
            .sig
            .inputs
            .iter()
            .enumerate()
            .map(|(at, input)| Argument::new(at, input))
            .collect();
        let declared = match &item.sig.output {
            ReturnType::Default => parse_quote!(()),
            ReturnType::Type(_, ty) => (**ty).clone(),
        };
        let boxed = future_output(&declared)
            .zip(pinned_block(&item.block))
            .filter(|_| item.sig.asyncness.is_none());
        let (output, boxed_body) =
            boxed.map_or((declared.clone(), None), |(ty, body)| (ty.clone(), Some(body.clone())));
        let names_self = mentions(&item.sig, &Ident::new("Self", Span::call_site()));
        let is_method =
            options.in_impl || item.sig.receiver().is_some() || names_self || is_async_trait(&item);
        Self { item, digest, options, arguments, output, boxed_body, is_method }
    }

    pub(crate) fn name(&self) -> String {
        self.item.sig.ident.unraw().to_string()
    }

    pub(crate) fn is_skipped(&self, name: &Ident) -> bool {
        self.options.skip.iter().any(|skip| skip.unraw() == name.unraw())
    }

    /// Whether the key is made from any part of it.
    pub(crate) fn is_in_key(&self, argument: &Argument) -> bool {
        match &self.options.key {
            Some(key) => argument.is_named_in(key),
            None => !argument.bindings().iter().all(|name| self.is_skipped(name)),
        }
    }

    /// The names of its own type and const parameters.
    pub(crate) fn parameters(&self) -> impl Iterator<Item = &Ident> {
        self.item.sig.generics.params.iter().filter_map(|param| match param {
            GenericParam::Type(param) => Some(&param.ident),
            GenericParam::Const(param) => Some(&param.ident),
            GenericParam::Lifetime(_) => None,
        })
    }

    /// The name that the companions go by, if there are any.
    pub(crate) fn companions(&self) -> Option<&Ident> {
        match &self.options.companions {
            Companions::Off => None,
            // A trait's `impl` can hold nothing but the trait's items.
            Companions::Unset if is_async_trait(&self.item) => None,
            Companions::On(Some(name)) => Some(name),
            Companions::Unset | Companions::On(None) => Some(&self.item.sig.ident),
        }
    }

    /// The companion that holds the body.
    pub(crate) fn without_cache(&self) -> Option<Ident> {
        let companions = self.companions()?;
        let base = if self.is_method { companions } else { &self.item.sig.ident };
        Some(format_ident!("{}_without_cache", base, span = base.span()))
    }

    /// It is not async.
    pub(crate) fn is_plain(&self) -> bool {
        self.item.sig.asyncness.is_none() && self.boxed_body.is_none()
    }

    /// An `#[instrument]` below the attribute. It stays on the function, so a hit has its span too.
    pub(crate) fn instrument(&self) -> Option<&Attribute> {
        let is_it = |attr: &&Attribute| {
            attr.path().segments.last().is_some_and(|it| it.ident == "instrument")
        };
        self.item.attrs.iter().find(is_it)
    }

    /// Whether `should_cache` or `ttl_from` has a say.
    pub(crate) fn is_judged(&self) -> bool {
        self.options.should_cache.is_some() || self.options.ttl_from.is_some()
    }

    /// An argument that only the options use is not unused.
    pub(crate) fn allow_unused(&self, argument: &Argument) -> Option<Attribute> {
        let Options {
            setters,
            key,
            region,
            should_cache,
            ttl_from,
            idle,
            max_entries,
            clone_error,
            ..
        } = &self.options;
        let setters = setters.iter().map(|(_, value)| value);
        let options = quote!(#(#setters)* #key #region #should_cache #ttl_from #idle #max_entries #clone_error);
        // A span records arguments that the body may not use.
        let traced = self.instrument().is_some();
        (traced || argument.is_named_in(&options)).then(|| parse_quote!(#[allow(unused_variables)]))
    }

    /// The signature with a plain name for each argument.
    pub(crate) fn signature_without_patterns(&self) -> Signature {
        let mut sig = self.item.sig.clone();
        for (input, Argument { name, .. }) in sig.inputs.iter_mut().zip(&self.arguments) {
            match input {
                FnArg::Typed(typed) => *typed.pat = parse_quote!(#name),
                // A body that stays in place needs its `mut self`.
                FnArg::Receiver(receiver) if self.companions().is_some() => {
                    receiver.mutability = None
                }
                FnArg::Receiver(_) => {}
            }
        }
        sig
    }

    /// The path of `dogpile`.
    pub(crate) fn krate(&self) -> TokenStream {
        self.options.krate.as_ref().map_or(quote!(::dogpile), ToTokens::to_token_stream)
    }

    /// What the output's spelling suggests are its value and its error.
    pub(crate) fn apparent_result(&self) -> (&Type, Option<&Type>) {
        match arguments_of(&self.output, |name| name.to_string().ends_with("Result"))[..] {
            [value, error] => (value, Some(error)),
            _ => (&self.output, None),
        }
    }
}

fn is_async_trait(item: &ItemFn) -> bool {
    item.sig.generics.lifetimes().any(|param| param.lifetime.ident == "async_trait")
}

/// FNV-1a, which unlike the standard hasher is the same in every build.
fn digest(item: &ItemFn) -> u32 {
    let text = item.to_token_stream().to_string();
    let bytes = text.bytes().filter(|byte| !byte.is_ascii_whitespace());
    bytes.fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}

/// `T` in `Pin<Box<dyn Future<Output = T> + …>>`.
fn future_output(ty: &Type) -> Option<&Type> {
    let boxed = *arguments_of(ty, |name| name == "Pin").first()?;
    let Type::TraitObject(object) = bare(arguments_of(boxed, |name| name == "Box").first()?) else {
        return None;
    };
    object.bounds.iter().find_map(|bound| {
        let TypeParamBound::Trait(bound) = bound else { return None };
        let PathArguments::AngleBracketed(list) = &bound.path.segments.last()?.arguments else {
            return None;
        };
        match list.args.first()? {
            GenericArgument::AssocType(output) if output.ident == "Output" => Some(&output.ty),
            _ => None,
        }
    })
}

fn pinned_block(body: &Block) -> Option<&Block> {
    let [Stmt::Expr(Expr::Call(call), None)] = &body.stmts[..] else { return None };
    match (&*call.func, call.args.first()?) {
        (Expr::Path(callee), Expr::Async(future))
            if callee.path.segments.last()?.ident == "pin" =>
        {
            Some(&future.block)
        }
        _ => None,
    }
}
