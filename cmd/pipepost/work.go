package main

import (
	"cmp"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/internal/block"
)

func (a *app) work() *cobra.Command {
	var (
		o       opening
		quiet   bool
		logPath string
		w       = worker{app: a}
	)
	cmd := &cobra.Command{
		Use:   "work NAME [flags] -- CMD...",
		Short: "Run a command for each message",
		Long: `Run CMD for each message until the mailbox is sealed and drained, or with --no-wait,
empty. Exit 0 acknowledges the message, and a failure returns it to the mailbox.
After --max-attempts it goes to the dead-letter mailbox, and work will exit with 3.
Each run's output is written in one piece when the run ends.

CMD reads the message on its standard input: a string or JSON with a newline after
it, and bytes as they are. With --arg the message is CMD's last argument instead.
$PIPEPOST_ATTEMPT is 1 the first time.

Ctrl-C or SIGTERM stops the jobs and returns their messages, with no attempt used up; a
second one kills the jobs at once. If work is killed, so are its jobs, before their
messages return.`,
		Example: `  pipepost work jobs -j 4 --arg -- gzip -kf --
  pipepost work jobs --arg --tag --no-wait -- tail -n 3 --
  pipepost work urls --arg --job-timeout 5min --retry-delay 10 --joblog log.jsonl -- curl -fsSO --url`,
		Args:              thenCommand(nameAnd(0)),
		ValidArgsFunction: a.firstName(block.Mailbox),
		RunE: a.action(func(args []string) (err error) {
			w.deadName = cmp.Or(w.deadName, args[0]+".dead")
			if err := checkName(w.deadName); err != nil {
				return usagef("choose another --dead-letter than %w", err)
			} else if w.deadName == args[0] {
				return usagef("--dead-letter must name another mailbox")
			}
			if err := w.command.Prepare(args[1:]); err != nil {
				return err
			}
			if w.box, err = a.openToReceive(w.command.Interrupted, args[0], o); err != nil {
				return err
			}
			defer w.Close()
			if logPath != "" {
				if err := w.log.open(logPath); err != nil {
					return err
				}
				defer w.log.file.Close()
			}
			keepOnBrokenPipe()
			w.progress = newProgress(w.command.Hurried, w.box, quiet)
			w.timeout, w.handle, w.alone, w.remark = o.timeout, w.attempt, w.mustRunAlone, w.progress.remark
			err = w.runCommands(a.dir)
			if w.progress.finish(); w.progress.dead.Load() > 0 && err == nil {
				return exitDeadLetters
			}
			return err
		}),
	}
	w.addTo(cmd, "message")
	addFlag(cmd, &w.maxAttempts, parsePositive, "max-attempts", "", "3", "give up on a message after this `number` of attempts")
	addFlag(cmd, &w.retryDelay, parseDuration, "retry-delay", "", "", "wait this `time` before a retry, and twice as long before each further one")
	addFlag(cmd, &w.command.TimeLimit, parseDuration, "job-timeout", "", "", "end a job that has run for this `time`, as a failed attempt")
	cmd.Flags().StringVar(&w.deadName, "dead-letter", "", "the `mailbox` for messages that work gives up on, made if need be (default NAME.dead)")
	_ = cmd.RegisterFlagCompletionFunc("dead-letter", a.objectNames(block.Mailbox))
	cmd.Flags().BoolVar(&w.noWait, "no-wait", false, "stop when the mailbox is empty, and no job or retry is left")
	cmd.Flags().StringVar(&logPath, "joblog", "", "append a line of JSON for each attempt to this `file`")
	cmd.Flags().BoolVar(&w.tag, "tag", false, "begin each line of output with its message and a tab")
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "show no progress on a terminal")
	w.format.addTo(cmd, "give CMD a string with no newline after it", "give CMD strings and bytes as JSON too")
	o.addTo(cmd, "a message while idle")
	return cmd
}
