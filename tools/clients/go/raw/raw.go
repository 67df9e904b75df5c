// Package raw lets grpc-go send and receive messages that are serialized already.
package raw

import "bytes"

// Codec takes a []byte to send, and a *[]byte to receive into.
type Codec struct{}

func (Codec) Name() string { return "proto" }

func (Codec) Marshal(message any) ([]byte, error) { return message.([]byte), nil }

func (Codec) Unmarshal(data []byte, message any) error {
	*message.(*[]byte) = bytes.Clone(data)
	return nil
}
