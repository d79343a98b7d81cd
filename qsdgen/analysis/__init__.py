"""What a loop does, estimated in floats. These figures steer the design; nothing is claimed from them."""
