"""What all commands have in common."""

from collections import Counter

import click


class Command(click.Command):
    """Refuses a repeated option, of which click would silently keep the last."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        for option, count in Counter(self.make_parser(ctx).parse_args(list(args))[2]).items():
            if count > 1 and isinstance(option, click.Option) and not (option.multiple or option.is_flag):
                raise click.UsageError(f"{option.opts[-1]} is given twice. Give it once; a list is written a,b.", ctx)
        return super().parse_args(ctx, args)
