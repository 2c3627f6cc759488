"""The flexible loads of buildings as agents."""

FLEETS = {
    "thermal": "controllers.fleets.thermal.rooms:HeatedRooms",
    "thermal-on-off": "controllers.fleets.thermal.switched_rooms:SwitchedRooms",
    "memoryless": "controllers.fleets.thermal.memoryless:Memoryless",
    "memoryless-on-off": "controllers.fleets.thermal.memoryless:SwitchedMemoryless",
}
