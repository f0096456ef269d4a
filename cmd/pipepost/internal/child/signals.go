package child

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	"time"
)

// An Interrupt is a signal that asked this process to stop.
type Interrupt struct{ Signal syscall.Signal }

func (i Interrupt) Error() string { return i.Signal.String() }

var stopSignals = []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT}

func notify() chan os.Signal {
	signals := make(chan os.Signal, 8)
	for _, s := range stopSignals {
		if !signal.Ignored(s) { // as under nohup, and then for the command too
			signal.Notify(signals, s)
		}
	}
	return signals
}

// echoTime is how soon a signal must follow another to be part of the same request
// to stop. timeout(1) signals its command and then its group, and a closed
// terminal gives two hang-ups. Nobody presses Ctrl-C twice by accident.
const echoTime = 10 * time.Millisecond

// Interrupts returns contexts that the first and the second request to stop end,
// each with an Interrupt as its cause. From then on no such request kills this process.
func Interrupts() (first, second context.Context) {
	first, endFirst := context.WithCancelCause(context.Background())
	second, endSecond := context.WithCancelCause(context.Background())
	signals := notify()
	go func() {
		s := <-signals
		at := time.Now()
		endFirst(Interrupt{s.(syscall.Signal)})
		for s = <-signals; s != syscall.SIGINT && time.Since(at) < echoTime; {
			s = <-signals
		}
		endSecond(Interrupt{s.(syscall.Signal)})
	}()
	return first, second
}

// Interruptible returns the first context of Interrupts.
func Interruptible() context.Context {
	first, _ := Interrupts()
	return first
}
