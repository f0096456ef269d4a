package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/nats-io/nats-server/v2/server"
)

var errMoreRoom = errors.New("the store is near a limit that was set when its disk had less room")

// serve runs a server until ctx ends or the server fails.
func serve(ctx context.Context, log *slog.Logger, opts *server.Options) error {
	unlock, err := lockStore(opts.StoreDir)
	if err != nil {
		return err
	}
	defer unlock()
	for {
		err := serveOnce(ctx, log, opts)
		if ctx.Err() != nil {
			return nil
		} else if !errors.Is(err, errMoreRoom) {
			return err
		}
		log.Warn("restarting", "reason", err)
	}
}

// serveOnce returns why the server stopped. It leaves the port that it took in opts.
func serveOnce(ctx context.Context, log *slog.Logger, opts *server.Options) error {
	s, err := server.NewServer(opts.Clone())
	if err != nil {
		return err
	}
	running, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	s.SetLogger(serverLog{log, fail}, false, false)
	s.Start()
	defer s.WaitForShutdown()
	defer s.Shutdown()
	for running.Err() == nil && !s.ReadyForConnections(100*time.Millisecond) {
	}
	if address, ok := s.Addr().(*net.TCPAddr); ok && running.Err() == nil {
		if !address.IP.IsLoopback() && opts.Username+opts.Authorization == "" {
			log.Warn("anyone who can reach this address can read and send messages; set --user and --password")
		}
		log.Info("serving", "address", address, "store", opts.StoreDir)
		opts.Port = address.Port
	}
	for {
		select {
		case <-running.Done():
			return context.Cause(running)
		case <-time.After(time.Second):
			if limitIsOutdated(s, opts.StoreDir) {
				return errMoreRoom
			}
		}
	}
}

// limitIsOutdated reports whether the store is nearly full, and a new start would
// give it much more room. A server limits its store to three quarters of the space
// that it finds when it starts, so one that starts on a full disk would stay full.
func limitIsOutdated(s *server.Server, store string) bool {
	const largestMessage = server.MAX_PAYLOAD_SIZE
	var disk syscall.Statfs_t
	info, err := s.Jsz(nil)
	if err != nil || syscall.Statfs(store, &disk) != nil {
		return false
	}
	limit, used := uint64(info.Config.MaxStore), info.Store
	fresh := (uint64(max(disk.Bavail, 0))*uint64(disk.Bsize) + used) / 4 * 3 //nolint:unconvert // Bavail is signed on FreeBSD
	return used+largestMessage > limit && fresh > limit+limit/4+largestMessage
}

// lockStore keeps two servers from one store. They would damage each other's streams.
func lockStore(dir string) (unlock func(), err error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		f.Close()
		return nil, fmt.Errorf("cannot lock the store %s; is another server using it? %w", dir, err)
	}
	return func() { f.Close() }, nil
}

// A serverLog passes the server's troubles to slog. It leaves out traces, which
// hold what clients send, and notices, which are mostly a banner.
type serverLog struct {
	log  *slog.Logger
	fail context.CancelCauseFunc
}

func (serverLog) Noticef(string, ...any) {}
func (serverLog) Debugf(string, ...any)  {}
func (serverLog) Tracef(string, ...any)  {}

func (l serverLog) Warnf(format string, v ...any)  { l.report(slog.LevelWarn, format, v) }
func (l serverLog) Errorf(format string, v ...any) { l.report(slog.LevelError, format, v) }
func (l serverLog) Fatalf(format string, v ...any) { l.fail(fmt.Errorf(format, v...)) }

// storeFailures are what the server logs when a stream stops storing messages. It
// then runs on, but leaves publishers unanswered until it is restarted, and its log
// is the only place where it tells of every such failure.
var storeFailures = []string{"critical write error", "disabling jetstream", "will be disabled"}

func (l serverLog) report(level slog.Level, format string, v []any) {
	text := fmt.Sprintf(format, v...)
	l.log.Log(context.Background(), level, text)
	// A stream that a full disk kept from opening stays closed too.
	diskFull := slices.ContainsFunc(v, func(arg any) bool {
		err, _ := arg.(error)
		return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
	})
	if diskFull || slices.ContainsFunc(storeFailures, func(words string) bool { return strings.Contains(strings.ToLower(format), words) }) {
		l.fail(fmt.Errorf("cannot write to the store; mend that, and start the server again: %s", text))
	}
}
