package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/sync"
)

type locker interface {
	lock() error
	unlock() error
}

// counterFile holds a word that each holder of the lock adds 1 to, not
// atomically. It comes out short if the lock ever let two in.
const counterFile = "counter"

var errMiscounted = errors.New("damaged counter")

func openCounter(j job) (*uint64, error) {
	page, err := mapFile(counterFile, os.Getpagesize())
	if err != nil {
		return nil, err
	}
	counter := (*uint64)(unsafe.Pointer(&page[0]))
	if j.Damage {
		*counter--
	}
	return counter, nil
}

func checkCounter(dir string, want uint64) error {
	page, err := os.ReadFile(filepath.Join(dir, counterFile))
	if err != nil {
		return err
	}
	if got := binary.NativeEndian.Uint64(page); got != want {
		return fmt.Errorf("%w: %d after %d locks", errMiscounted, got, want)
	}
	return nil
}

// locks makes a contender's role from its lock.
func locks(open func(job) (locker, error)) func(job) (role, error) {
	return func(j job) (role, error) {
		counter, err := openCounter(j)
		if err != nil {
			return nil, err
		}
		l, err := open(j)
		stride := j.stride()
		return func(o order, m *meter) error {
			for ; m.ops == 0 || now() < o.Until; m.ops += stride {
				for range stride {
					if err := l.lock(); err != nil {
						return err
					}
					*counter++
					if err := l.unlock(); err != nil {
						return err
					}
				}
			}
			return nil
		}, err
	}
}

type ourMutex struct{ m *sync.Mutex }

func openMutex(job) (locker, error) {
	m, err := sync.OpenMutex("lock")
	return ourMutex{m}, err
}

func (l ourMutex) lock() error   { return l.m.Lock(forever) }
func (l ourMutex) unlock() error { return l.m.Unlock() }

type fileLock int

func openFlock(job) (locker, error) {
	fd, err := unix.Open("lock", unix.O_RDWR|unix.O_CREAT|unix.O_CLOEXEC, 0o600)
	return fileLock(fd), os.NewSyscallError("open", err)
}

func (l fileLock) lock() error {
	for {
		if err := unix.Flock(int(l), unix.LOCK_EX); err != unix.EINTR {
			return err
		}
	}
}

func (l fileLock) unlock() error { return unix.Flock(int(l), unix.LOCK_UN) }

// A token is a byte in a pipe: read it to lock, write it to unlock.
type token [1]byte

func makeToken(s *session) error {
	var fds [2]int
	if err := unix.Pipe2(fds[:], unix.O_CLOEXEC); err != nil {
		return os.NewSyscallError("pipe2", err)
	}
	s.share(fds[:]...)
	_, err := s.files[1].WriteString("+")
	return err
}

func openToken(job) (locker, error) { return new(token), nil }

func (t *token) lock() error {
	_, err := transfer(unix.SYS_READ, firstFile, t[:])
	return err
}

func (t *token) unlock() error {
	_, err := transfer(unix.SYS_WRITE, firstFile+1, t[:])
	return err
}

// A semaphore is the id of a System V semaphore.
type semaphore uintptr

// semUndo gives a dead holder's permit back, as the other robust locks do.
const semUndo = 0x1000

func makeSemaphore(s *session) error {
	id, _, errno := unix.Syscall(unix.SYS_SEMGET, unix.IPC_PRIVATE, 1, 0o600)
	if errno != 0 {
		return os.NewSyscallError("semget", errno)
	}
	s.undo = append(s.undo, func() { _, _, _ = unix.Syscall(unix.SYS_SEMCTL, id, 0, unix.IPC_RMID) })
	s.job.Key = strconv.Itoa(int(id))
	return semaphore(id).add(1, 0)
}

func openSemaphore(j job) (locker, error) {
	id, err := strconv.Atoi(j.Key)
	return semaphore(id), err
}

func (s semaphore) lock() error   { return s.add(-1, semUndo) }
func (s semaphore) unlock() error { return s.add(1, semUndo) }

func (s semaphore) add(n, flags int16) error {
	op := [3]int16{0, n, flags} // struct sembuf
	for {
		_, _, errno := unix.Syscall6(sysSemop, uintptr(s), uintptr(unsafe.Pointer(&op)), 1, 0, 0, 0)
		if errno == 0 {
			return nil
		}
		if errno != unix.EINTR {
			return os.NewSyscallError("semop", errno)
		}
	}
}
