package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/pipepost/pipepost/cmd/pipepost/internal/child"
	"github.com/pipepost/pipepost/cmd/pipepost/internal/render"
)

// An exitCode is an error that has nothing more to say. Those from 124 up are the
// ones of timeout(1).
type exitCode int

const (
	exitFailure       exitCode = 1
	exitUsage         exitCode = 2
	exitDeadLetters   exitCode = 3
	exitDeadlock      exitCode = 4
	exitNoMessage     exitCode = 5
	exitTimeout       exitCode = 124
	exitWrapperFailed exitCode = 125
	exitCannotRun     exitCode = 126
	exitNotFound      exitCode = 127
	exitSignal        exitCode = 128
)

const exitCodeHelp = `Exit codes: 0 success, 1 failure, 2 bad usage, 3 work gave up on a message,
4 deadlock found, 5 -n N found no message, 124 timeout, 125 lock, sem or jobserver
itself failed, 126 command cannot run, 127 command not found, 128+N signal N.
Otherwise lock, sem and jobserver exit as their command did.`

func (c exitCode) Error() string { return fmt.Sprintf("exit status %d", int(c)) }

type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

var errTimeout = errors.New("timed out")

// wrapper annotates a command that exits as the one it runs.
var wrapper = map[string]string{"wrapper": "true"}

// conclude reports err, and returns the exit code for it.
func conclude(cmd *cobra.Command, err error) int {
	if code, ok := errors.AsType[exitCode](err); ok || err == nil {
		return int(code)
	}
	if interrupt, ok := errors.AsType[child.Interrupt](err); ok {
		return int(endBy(interrupt.Signal))
	}
	if errors.Is(err, syscall.EPIPE) {
		return int(endBy(syscall.SIGPIPE))
	}
	remark("%v", err)
	_, misused := errors.AsType[usageError](err)
	unstarted, _ := errors.AsType[*child.StartError](err)
	code := exitFailure
	switch {
	case misused:
		fmt.Fprintf(os.Stderr, "Usage: %s\nRun '%s --help' for more.\n", cmd.UseLine(), cmd.CommandPath())
		code = exitUsage
	case errors.Is(err, errTimeout):
		code = exitTimeout
	case unstarted != nil && unstarted.NotFound():
		code = exitNotFound
	case unstarted != nil:
		code = exitCannotRun
	case cmd.Annotations["wrapper"] != "":
		code = exitWrapperFailed
	}
	return int(code)
}

// endBy returns the exit code for a signal. After Ctrl-C it dies of the signal
// instead, since bash goes on with a loop if its command only exits.
func endBy(s syscall.Signal) exitCode {
	if s == syscall.SIGINT {
		signal.Reset(s)
		_ = syscall.Kill(os.Getpid(), s)
		time.Sleep(time.Second) // another thread may take it
	}
	return exitSignal + exitCode(s)
}

// interrupted replaces the error of a cancelled call with the signal behind it.
func interrupted(ctx context.Context, err error) error {
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		return context.Cause(ctx)
	}
	return err
}

// remark writes to standard error. The text may come from a message or a name.
func remark(format string, args ...any) {
	text := strings.ReplaceAll(fmt.Sprintf(format, args...), "pipepost: ", "")
	fmt.Fprintln(os.Stderr, "pipepost:", render.Escape(strings.TrimSpace(text), "\t\n"))
}

// count returns "1 message" or "2 messages".
func count[N int | int64 | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
