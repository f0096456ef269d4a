package rpc

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

// Invariants:
//   - A pool marks its child with an environment variable, which only ServeIfWorker
//     removes. NewPool fails wherever the mark is still set. So a program that
//     forgets ServeIfWorker starts no second generation, even behind a wrapper that
//     closes descriptors.
//   - A worker owns its inbox from its first instruction, so the pool sees its death
//     at any moment. The pool seals the inbox to make the worker exit.
//   - If the pool's process dies, nobody else will end the worker's descendants or
//     clear up the directory, so the worker does both.

const (
	workerVariable = "PIPEPOST_WORKER"
	inboxKey       = "rpc.worker"
	advice         = "a worker must call ServeIfWorker early in main, or in TestMain"
)

// workerSettings are the value of workerVariable. A later release may add more
// words at its end.
type workerSettings struct {
	dir     string
	maxSize int
}

const settingsFormat = "%q %d"

func (s workerSettings) variable() string {
	return workerVariable + "=" + fmt.Sprintf(settingsFormat, s.dir, s.maxSize)
}

// ServeIfWorker returns at once, unless a [Pool] started this process. Then it
// answers the pool's calls, and exits when the pool closes or the pool's process
// dies. Call it early in main, or in TestMain, once s has its handlers.
func (s *Service) ServeIfWorker() {
	settings := os.Getenv(workerVariable)
	if settings == "" {
		return
	}
	_ = os.Unsetenv(workerVariable) // what this process starts is no worker
	if err := s.servePool(settings); err != nil {
		log.Fatal(errs.Op("serve as a worker", "", err))
	}
	os.Exit(0)
}

func (s *Service) servePool(settings string) (err error) {
	srv := &server{service: s, crew: crew{limit: 1}, streamsCount: true}
	if _, err := fmt.Sscanf(settings, settingsFormat, &srv.dir, &srv.maxSize); err != nil {
		return errs.Invalid("%s is %q, which is not from a pool", workerVariable, settings)
	}
	if srv.inbox, err = mailbox.Inherit[raw](inboxKey); err != nil {
		return err
	}
	ctx, orphaned := context.WithCancel(context.Background())
	go func() {
		<-link.ParentDone()
		orphaned()
	}()
	err = srv.accept(ctx)
	srv.finish(0)
	_ = srv.inbox.Close()
	killDescendants(os.Getpid())
	if ctx.Err() != nil {
		sweep(srv.dir)
		killGroup(0)
	}
	return err
}

// refuseInWorker gives an error if a pool started this process and still waits for
// it to serve. It closes the inbox, so that the pool stops waiting.
func refuseInWorker() error {
	if os.Getenv(workerVariable) == "" {
		return nil
	}
	if inbox, err := mailbox.Inherit[raw](inboxKey); err == nil {
		_ = inbox.Close()
	}
	return errs.Invalid("a pool started this process as its worker, and %s, before it reaches NewPool", advice)
}
