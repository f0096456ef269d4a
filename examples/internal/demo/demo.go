// Package demo is the plumbing that the examples share, so that each can keep
// to its subject. It starts children, and ends the whole example, leaving
// nothing behind, as soon as any process meets an error.
package demo

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/link"
)

const (
	roleVariable = "EXAMPLE_ROLE"
	idVariable   = "EXAMPLE_ID"
	dirVariable  = "PIPEPOST_DIR"
)

// Roles are what children can run, by name. The id is the one given to [Start].
type Roles map[string]func(id int)

// Main parses the flags, and runs parent or, in a child, its role. Each run has
// a temporary directory of names, so that two runs do not meet.
func Main(parent func(), roles Roles) {
	log.SetFlags(0)
	flag.Parse()
	if flag.NArg() > 0 {
		log.Printf("unexpected argument %q", flag.Arg(0))
		os.Exit(2)
	}
	if role, ok := os.LookupEnv(roleVariable); ok {
		runChild(role, roles[role])
		return
	}

	stop := make(chan os.Signal, 8)
	signal.Notify(stop, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	family.dir = Must(os.MkdirTemp("", "pipepost-example"))
	Check(os.Setenv(dirVariable, family.dir))
	go func() {
		for s := range stop {
			// The library too can raise SIGPIPE, when it wakes a process that has just ended.
			if s != syscall.SIGPIPE || outputIsBroken() {
				end(errors.New(s.String()))
			}
		}
	}()
	parent()
	Wait()
	end(nil)
}

func outputIsBroken() bool {
	outputs := []unix.PollFd{{Fd: 1}, {Fd: 2}}
	broken, _ := unix.Poll(outputs, 0)
	return broken > 0
}

func runChild(role string, run func(id int)) {
	Require(run != nil, "%s names no role of this example", roleVariable)
	id := Must(strconv.Atoi(os.Getenv(idVariable)))
	log.SetPrefix(fmt.Sprintf("%s %d: ", role, id))
	go func() {
		<-link.ParentDone()
		end(errors.New("the parent has gone"))
	}()
	run(id)
}

// Check ends the example with status 1 if err is not nil.
func Check(err error) {
	if err != nil {
		end(err)
	}
}

// Must is [Check] for a call that also returns a value.
func Must[T any](v T, err error) T {
	Check(err)
	return v
}

// Require ends the example with status 1 if an invariant does not hold.
func Require(holds bool, format string, args ...any) {
	if !holds {
		end(fmt.Errorf(format, args...))
	}
}
