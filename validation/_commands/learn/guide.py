"""The page's closing guide: which preset and curvature model suits which problem."""

from validation._output.html import Page

HEADER = ("Your problem", "Use", "Why")
ROWS = (
    (
        "You have only f and its gradient, or you are not sure",
        "the defaults",
        "Secant pairs cost no extra evaluation, and carry curvature from step to step",
    ),
    (
        "The Hessian is a sparse or banded matrix, or a small dense one",
        'hess=..., and curvature="hessian" if you know that the problem is stiff',
        "The matrix holds every stiff direction. Left alone, the default turns to it once the "
        "pairs have cost as much as factorising would",
    ),
    (
        "You have Hessian products, and a few very stiff directions couple many variables",
        'hessp=..., with curvature="lanczos" or preset="paper", and a rank above their number',
        "Lanczos finds those directions in one step, and the projection spares them",
    ),
    (
        "You have Hessian products and a good preconditioner",
        "hessp=..., precond=...",
        "The default then takes Lanczos steps, and the preconditioner covers what the rank cannot",
    ),
    (
        "Products are dear, or the stiff directions are many and you have no matrix",
        'curvature="lbfgs"',
        "A product costs about an evaluation, and a low-rank metric would still miss most of them",
    ),
    (
        "You want the published method, to study or to compare with",
        'preset="paper"',
        "It follows the authors' iterates, with their fixed shift and halving search",
    ),
)


def write(page: Page) -> None:
    page.heading("Which preset and curvature model?", anchor="guide")
    page.text(
        "Every choice runs the same loop, so the lemmas hold for all of them. They differ in how "
        "much of the curvature the metric knows, and in what that knowledge costs."
    )
    page.markup('<div class="guide">')
    page.table(HEADER, ROWS)
    page.markup("</div>")
