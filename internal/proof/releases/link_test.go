package releases

import "testing"

// linked returns a listener's process and a dialer's, joined by the link l.
func (s *scene) linked() (listener, dialer *process) {
	s.t.Helper()
	listener, dialer = s.pair()
	dialing := dialer.block("link.Dial l")
	listener.do("link.Listen l", "l.Accept l")
	dialing.want("ok")
	return listener, dialer
}

func TestLinkCarriesMessages(t *testing.T) {
	eachBothWays(t, []string{"bytes", "string", "struct"}, func(s *scene, form string) {
		s.form = form
		for from, to := range directions(s.linked()) {
			for _, label := range []string{"m", "m:5000", "m:2000000"} {
				sent := from.begin("l.Send " + label)
				to.want("l.Receive", label)
				sent.want("ok")
			}
			from.do("l.CloseSend")
			to.want("l.Receive", "EOF")
		}
	})
}

func TestListenerIsKilled(t *testing.T) {
	bothWays(t, func(s *scene) {
		listener, dialer := s.linked()
		dialer.want("link.Listen l", "ErrExist")
		listener.do("l.Send last")
		listener.kill()
		dialer.want("l.Receive", "last")
		dialer.want("l.Receive", "EOF")
		dialer.do("link.Listen l")
	})
}

func TestDialerIsKilledInMidMessage(t *testing.T) {
	bothWays(t, func(s *scene) {
		listener, dialer := s.linked()
		dialer.block("l.Send m:4000000")
		dialer.kill()
		listener.want("l.Receive", "ErrUnexpectedEOF")
	})
}
