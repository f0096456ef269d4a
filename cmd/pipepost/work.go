package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/cmd/pipepost/internal/render"
	"github.com/pipepost/pipepost/internal/control"
	"github.com/pipepost/pipepost/mailbox"
)

func (a *app) work() *cobra.Command {
	var (
		o     opening
		quiet bool
		w     = worker{app: a}
	)
	cmd := &cobra.Command{
		Use:   "work NAME [flags] -- CMD...",
		Short: "Run a command for each message",
		Long: `Run CMD for each message, with the message on its standard input, until the mailbox
is sealed and drained. Exit 0 acknowledges the message; a failure or a kill returns
it to the mailbox. After --max-attempts it goes to the dead-letter mailbox, and work
will exit with 3. Each run's output is written in one piece when the run ends.

CMD reads a string or JSON with a newline after it, and bytes as they are.
$PIPEPOST_ATTEMPT is 1 the first time.`,
		Example: `  pipepost work jobs -j 4 -- sh -c 'read -r file; gzip -- "$file"'
  pipepost recv jobs.dead --no-wait`,
		Args:              thenCommand(nameAnd(0)),
		ValidArgsFunction: a.firstName(control.Mailbox),
		RunE: a.action(func(args []string) (err error) {
			w.argv, w.deadName = args[1:], cmp.Or(w.deadName, args[0]+".dead")
			if err := checkName(w.deadName); err != nil {
				return usagef("choose another --dead-letter than %w", err)
			} else if w.deadName == args[0] {
				return usagef("--dead-letter must name another mailbox")
			}
			if err := child.Check(w.argv); err != nil {
				return err
			}
			ctx := child.Interruptible()
			if w.box, err = a.openToReceive(ctx, args[0], o); err != nil {
				return err
			}
			defer w.Close()
			keepOnBrokenPipe()
			w.progress = newProgress(w.box, quiet)
			w.timeout, w.handle, w.remark = o.timeout, w.attempt, w.progress.remark
			err = w.run(ctx)
			if w.progress.finish().dead > 0 && err == nil {
				return exitDeadLetters
			}
			return err
		}),
	}
	addFlag(cmd, &w.jobs, parseJobs, "jobs", "j", "1", "the `number` of commands to run at once, or 0 for one for each CPU")
	addFlag(cmd, &w.maxAttempts, parsePositive, "max-attempts", "", "3", "give up on a message after this `number` of attempts")
	cmd.Flags().StringVar(&w.deadName, "dead-letter", "", "the `mailbox` for such messages, made if need be (default NAME.dead)")
	_ = cmd.RegisterFlagCompletionFunc("dead-letter", a.objectNames(control.Mailbox))
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "show no progress on a terminal")
	w.format.addTo(cmd, "give CMD a string with no newline after it", "give CMD strings and bytes as JSON too")
	o.addTo(cmd, "a message while idle")
	return cmd
}

type worker struct {
	pool
	app         *app
	argv        []string
	format      format
	maxAttempts int
	deadName    string
	progress    *progress
}

// attempt leaves the message unsettled if it fails, and Close then returns it.
func (w *worker) attempt(ctx context.Context, d *delivery) error {
	if d.Attempt > w.maxAttempts { // it may be what kills its workers
		return w.giveUp(ctx, d, "was taken "+count(d.Attempt-1, "time")+" and never finished")
	}
	var stdout, stderr child.Output
	defer stdout.Close()
	defer stderr.Close()
	w.progress.update(func(t *tally) { t.running++ })
	status, err := child.Job{
		Argv: w.argv, Env: []string{fmt.Sprint("PIPEPOST_ATTEMPT=", d.Attempt)},
		Input: w.format.commandInput(d.Value), Stdout: &stdout, Stderr: &stderr,
	}.Run(ctx)
	w.progress.update(func(t *tally) { t.running-- })
	if err = cmp.Or(err, w.progress.show(&stdout, &stderr)); err != nil {
		return err
	}
	failure := fmt.Sprintf("failed with %v on attempt %d of %d", status, d.Attempt, w.maxAttempts)
	switch {
	case status.Code() == 0:
		w.progress.update(func(t *tally) { t.done++ })
		return d.Ack()
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case d.Attempt == w.maxAttempts:
		return w.giveUp(ctx, d, failure)
	}
	w.remark("%s %s", excerpt(d.Value), failure)
	w.progress.update(func(t *tally) { t.retried++ })
	return d.Requeue()
}

// giveUp sends before it acknowledges, so a death in between loses nothing.
func (w *worker) giveUp(ctx context.Context, d *delivery, why string) error {
	dir := mailbox.Dir(w.app.dir)
	dead, err := mailbox.TryOpen[message](w.deadName, dir)
	if errors.Is(err, fs.ErrNotExist) {
		dead, err = mailbox.Create[message](w.deadName, mailbox.Unbounded, dir, mailbox.Persistent(),
			mailbox.Perm(w.settings.Perm), mailbox.MaxSize(w.maxSize()), mailbox.MaxBytes(w.settings.MaxBytes))
	}
	if err == nil {
		defer dead.Close()
		err = w.timeout.wait(ctx, fmt.Sprintf("room in %q", w.deadName), func(ctx context.Context) error { return dead.Send(ctx, d.Value) })
	}
	if err != nil {
		return fmt.Errorf("%s %s, but stays in %q: %w", excerpt(d.Value), why, w.name, err)
	}
	w.remark("%s %s; moved to %q", excerpt(d.Value), why, w.deadName)
	w.progress.update(func(t *tally) { t.dead++ })
	return d.Ack()
}

// excerpt names a message in a remark.
func excerpt(m message) string {
	text := format{json: true}.printer(false).Append(nil, m)
	return "message " + render.Fit(strings.TrimSpace(string(text[:min(len(text), 256)])), 60)
}
